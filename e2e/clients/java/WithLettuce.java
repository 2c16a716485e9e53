import io.lettuce.core.RedisClient;
import io.lettuce.core.RedisException;
import io.lettuce.core.cluster.RedisClusterClient;
import io.lettuce.core.cluster.api.sync.RedisClusterCommands;
import java.io.IOException;
import java.util.Map;
import java.util.function.Supplier;

public class WithLettuce {
    public static void main(String[] arguments) throws Exception {
        var url = "redis://" + arguments[1] + ":" + arguments[2];
        RedisClusterCommands<String, String> client = arguments[0].equals("plain")
                ? RedisClient.create(url).connect().sync()
                : RedisClusterClient.create(url).connect().sync();
        var retries = arguments[0].equals("retrying");

        client.mset(Map.of("a", "1", "b", "2", "c", "3"));
        assert client.mget("a", "b", "c").get(2).getValue().equals("3");
        assert client.keys("?").size() == 3;

        for (long round = 0; ; round++) {
            for (int number = 0; number < 20; number++) {
                String key = "key:" + number, value = "" + round;
                send(retries, () -> client.setex(key, 3600, value));
                assert send(retries, () -> client.get(key)).equals(value);
            }
            System.out.println(round);
            Thread.sleep(20);
        }
    }

    static String send(boolean retries, Supplier<String> command) {
        try {
            return command.get();
        } catch (RedisException error) {
            if (retries && error.getCause() instanceof IOException) {
                return command.get();
            }
            throw error;
        }
    }
}
