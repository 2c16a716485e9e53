import io.lettuce.core.RedisClient;
import io.lettuce.core.cluster.RedisClusterClient;
import io.lettuce.core.cluster.api.sync.RedisClusterCommands;
import java.util.Map;

public class WithLettuce {
    public static void main(String[] arguments) throws Exception {
        var url = "redis://" + arguments[1] + ":" + arguments[2];
        RedisClusterCommands<String, String> client = arguments[0].equals("cluster")
                ? RedisClusterClient.create(url).connect().sync()
                : RedisClient.create(url).connect().sync();

        client.mset(Map.of("a", "1", "b", "2", "c", "3"));
        assert client.mget("a", "b", "c").get(2).getValue().equals("3");
        assert client.keys("?").size() == 3;

        for (long round = 0; ; round++) {
            for (int number = 0; number < 20; number++) {
                client.setex("key:" + number, 3600, "" + round);
                assert client.get("key:" + number).equals("" + round);
            }
            System.out.println(round);
            Thread.sleep(20);
        }
    }
}
