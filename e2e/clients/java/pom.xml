<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>epsilon</groupId>
  <artifactId>clients</artifactId>
  <version>0</version>
  <dependencies>
    <dependency>
      <groupId>redis.clients</groupId><artifactId>jedis</artifactId><version>7.0.0</version>
    </dependency>
    <dependency>
      <groupId>io.lettuce</groupId><artifactId>lettuce-core</artifactId><version>7.0.0.RELEASE</version>
    </dependency>
  </dependencies>
</project>
