//! Writes as fast as a node takes them. A client library, in a test's unoptimised build, would be the slower side.

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::Endpoint;

const BATCH_BYTES: usize = 256 << 10;
/// A key is the number of its batch and then its number within that: 16 bytes, as in the benchmarks.
const BATCH_DIGITS: usize = 10;
const INDEX_DIGITS: usize = 6;
const ACKNOWLEDGEMENT: &[u8] = b"+OK\r\n";

/// Keys of one size, in a database of their own so that those which are left can be counted.
pub struct Flood {
    pub database: u8,
    pub value_bytes: usize,
}

impl Flood {
    /// Writes new keys until they and their values add up to `total_bytes`.
    pub async fn write(&self, endpoint: &Endpoint, total_bytes: usize) -> Result<()> {
        let mut stream = self.connect(endpoint).await?;
        let (value, count) = ("v".repeat(self.value_bytes), BATCH_BYTES.div_ceil(self.entry_bytes()));
        let head = format!("*3\r\n$3\r\nSET\r\n${}\r\n", BATCH_DIGITS + INDEX_DIGITS);
        let set =
            |index| format!("{head}{:BATCH_DIGITS$}{index:0INDEX_DIGITS$}\r\n${}\r\n{value}\r\n", "", value.len());
        let mut batch = (0..count).map(set).collect::<String>().into_bytes();
        let (command_bytes, wanted) = (batch.len() / count, ACKNOWLEDGEMENT.repeat(count));
        let mut replies = wanted.clone();
        for number in 0..total_bytes.div_ceil(count * self.entry_bytes()) {
            let digits = format!("{number:0BATCH_DIGITS$}");
            for command in batch.chunks_exact_mut(command_bytes) {
                command[head.len()..head.len() + BATCH_DIGITS].copy_from_slice(digits.as_bytes());
            }
            stream.write_all(&batch).await?;
            stream.read_exact(&mut replies).await.context("the node hung up")?;
            ensure!(
                replies == wanted,
                "the node answered {:.200}",
                String::from_utf8_lossy(&replies).replace("+OK\r\n", "")
            );
        }
        Ok(())
    }

    /// Of the keys and values that have not been evicted.
    pub async fn held_bytes(&self, endpoint: &Endpoint) -> Result<usize> {
        let reply = ask(&mut self.connect(endpoint).await?, &["DBSIZE"]).await?;
        Ok(reply.trim_start_matches(':').parse::<usize>()? * self.entry_bytes())
    }

    fn entry_bytes(&self) -> usize {
        BATCH_DIGITS + INDEX_DIGITS + self.value_bytes
    }

    async fn connect(&self, endpoint: &Endpoint) -> Result<BufReader<TcpStream>> {
        let mut stream = BufReader::new(TcpStream::connect((endpoint.address, endpoint.port)).await?);
        stream.get_ref().set_nodelay(true)?;
        ask(&mut stream, &["AUTH", &endpoint.password]).await?;
        ask(&mut stream, &["SELECT", &self.database.to_string()]).await?;
        Ok(stream)
    }
}

/// For a command whose reply is one line.
async fn ask(stream: &mut BufReader<TcpStream>, words: &[&str]) -> Result<String> {
    let command = redis::Cmd::new().arg(words).get_packed_command();
    stream.write_all(&command).await?;
    let mut reply = String::new();
    stream.read_line(&mut reply).await?;
    ensure!(reply.starts_with(['+', ':']), "{} was answered with {reply:?}", words[0]);
    Ok(reply.trim_end().to_owned())
}
