use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::{Client, Commands, ConnectionLike, RedisResult};

fn main() -> RedisResult<()> {
    let arguments: Vec<_> = std::env::args().collect();
    let url = format!("redis://{}:{}", arguments[2], arguments[3]);
    match arguments[1].as_str() {
        "cluster" => run(ClusterClient::new([url])?.get_connection()?),
        _ => run(Client::open(url)?.get_connection()?),
    }
}

fn run(mut connection: impl ConnectionLike) -> RedisResult<()> {
    let () = connection.zadd("ranks", "ada", 1.5)?;
    assert_eq!(connection.zscore("ranks", "ada"), Ok(1.5));

    for round in 0_u64.. {
        for key in (0..20).map(|number| format!("key:{number}")) {
            let () = connection.set_ex(&key, round, 3600)?;
            assert_eq!(connection.get(&key), Ok(round));
        }
        println!("{round}");
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
