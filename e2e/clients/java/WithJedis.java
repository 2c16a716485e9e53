import java.util.List;
import java.util.Map;
import redis.clients.jedis.HostAndPort;
import redis.clients.jedis.JedisCluster;
import redis.clients.jedis.JedisPooled;
import redis.clients.jedis.UnifiedJedis;

public class WithJedis {
    public static void main(String[] arguments) throws Exception {
        var address = new HostAndPort(arguments[1], Integer.parseInt(arguments[2]));
        UnifiedJedis client = arguments[0].equals("cluster") ? new JedisCluster(address) : new JedisPooled(address);

        try (var pipeline = client.pipelined()) {
            pipeline.hset("hash", "field", "value");
        }
        assert client.hgetAll("hash").equals(Map.of("field", "value"));
        assert client.eval("return ARGV[1]", List.of("hash"), List.of("echo")).equals("echo");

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
