use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::{Client, Cmd, RedisResult, Value};

fn main() -> RedisResult<()> {
    let arguments: Vec<_> = std::env::args().collect();
    let url = format!("redis://{}:{}", arguments[2], arguments[3]);
    match arguments[1].as_str() {
        "plain" => {
            let mut connection = Client::open(url)?.get_connection()?;
            run(|command| command.query(&mut connection))
        }
        "cluster" => {
            let mut connection = ClusterClient::new([url])?.get_connection()?;
            run(|command| command.query(&mut connection))
        }
        _ => {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let mut connection = runtime.block_on(ClusterClient::new([url])?.get_async_connection())?;
            run(|command| runtime.block_on(command.query_async(&mut connection)))
        }
    }
}

fn run(mut send: impl FnMut(Cmd) -> RedisResult<Value>) -> RedisResult<()> {
    let text = |text: &str| Value::BulkString(text.into());
    send(Cmd::zadd("ranks", "ada", 1.5))?;
    assert_eq!(send(Cmd::zscore("ranks", "ada"))?, text("1.5"));

    for round in 0_u64.. {
        for key in (0..20).map(|number| format!("key:{number}")) {
            send(Cmd::set_ex(&key, round, 3600))?;
            assert_eq!(send(Cmd::get(&key))?, text(&round.to_string()));
        }
        println!("{round}");
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
