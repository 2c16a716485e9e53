//! Real brokers on loopback. Each dies with its test.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};

use epsilon_control::events::Transport;
use epsilon_control::message::Password;
use epsilon_control::origin::RedisServer;
use tempfile::NamedTempFile;

use crate::harness::{Client, contained, encode, wait_for};

const TOPIC: &str = "changes";
const PASSWORD: &str = "open@sesame";
/// Below the ports that the kernel hands out, so that a broker can come back at its address.
const PORT: u16 = 14222;
const KAFKA_PARTITIONS: usize = 4;
const KAFKA_CODECS: [&str; 5] = ["none", "gzip", "snappy", "lz4", "zstd"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Nats,
    Redis,
    /// librdkafka's mock cluster, which lives inside a `kcat` that waits for input. It picks its own port.
    Kafka,
}

pub struct Broker {
    kind: Kind,
    address: SocketAddr,
    process: Child,
    batches: usize,
}

fn installed(program: &str) -> Command {
    let mut command = contained(program);
    command.envs(std::env::var_os("PATH").map(|path| ("PATH", format!("{}:/usr/sbin", path.display()))));
    command
}

impl Broker {
    pub fn start(kind: Kind) -> Self {
        Self::start_at(kind, (Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), 200), PORT).into())
    }

    fn start_at(kind: Kind, mut address: SocketAddr) -> Self {
        let (ip, log) = (address.ip(), NamedTempFile::new().unwrap());
        let (program, flags) = match kind {
            Kind::Nats => ("nats-server", format!("--addr {ip} --port {PORT} --user epsilon --pass {PASSWORD}")),
            Kind::Redis => ("redis-server", format!("--bind {ip} --port {PORT} --requirepass {PASSWORD}")),
            Kind::Kafka => ("kcat", format!("-P -X bootstrap.servers= -X test.mock.num.brokers=1 -t {TOPIC}")),
        };
        let mut command = installed(program);
        command.args(flags.split(' ')).stdin(Stdio::piped()).stdout(Stdio::null());
        let process = command.stderr(File::create(&log).unwrap()).spawn();
        let process =
            process.unwrap_or_else(|error| panic!("cannot run {program}, which `make unit` installs: {error}"));
        if kind == Kind::Kafka {
            address = wait_for("the mock cluster gives its address", || {
                fs::read_to_string(&log).ok()?.split_once("replaced with ")?.1.split_once('\n')?.0.parse().ok()
            });
        }
        wait_for("the broker listens", || TcpStream::connect(address).ok());
        Self { kind, address, process, batches: 0 }
    }

    pub fn transport(&self) -> Transport {
        let (address, name) = (self.address, TOPIC.to_owned());
        match self.kind {
            Kind::Nats => Transport::Nats { url: format!("nats://epsilon:open%40sesame@{address}"), subject: name },
            Kind::Redis => {
                let (url, password) = (format!("redis://{address}"), Some(Password(PASSWORD.to_owned())));
                Transport::Redis { server: RedisServer { url, username: None, password }, channel: name }
            }
            Kind::Kafka => Transport::Kafka { brokers: vec![address.to_string()], topic: name },
        }
    }

    /// Returns once the broker has them. Kafka's batches take turns at the partitions and the codecs.
    pub fn publish(&mut self, events: &[impl AsRef<str>]) {
        let events = events.iter().map(AsRef::as_ref);
        match self.kind {
            Kind::Nats => {
                let login = format!(r#"CONNECT {{"user":"epsilon","pass":"{PASSWORD}","verbose":false}}"#);
                let body: String = events.map(|event| format!("PUB {TOPIC} {}\r\n{event}\r\n", event.len())).collect();
                let mut socket = TcpStream::connect(self.address).unwrap();
                socket.write_all(format!("{login}\r\n{body}PING\r\n").as_bytes()).unwrap();
                assert!(BufReader::new(socket).lines().any(|line| line.unwrap() == "PONG"));
            }
            Kind::Redis => {
                let mut client = Client::connect(self.address);
                assert_eq!(client.call(&format!("AUTH {PASSWORD}")), "OK");
                for event in events {
                    client.send_bytes(&encode(&["PUBLISH", TOPIC, event]));
                    assert!(client.read().integer() > 0);
                }
            }
            Kind::Kafka => {
                let (partition, codec) = (self.batches % KAFKA_PARTITIONS, self.batches % KAFKA_CODECS.len());
                let flags = format!("-P -b {} -t {TOPIC} -p {partition} -z {}", self.address, KAFKA_CODECS[codec]);
                let mut producer = installed("kcat").args(flags.split(' ')).stdin(Stdio::piped()).spawn().unwrap();
                events.for_each(|event| writeln!(producer.stdin.as_ref().unwrap(), "{event}").unwrap());
                assert!(producer.wait().unwrap().success());
            }
        }
        self.batches += 1;
    }

    pub fn stop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }

    /// With nothing of what it held.
    pub fn start_again(&mut self) {
        *self = Self::start_at(self.kind, self.address);
    }

    /// `STOP` or `CONT`.
    pub fn signal(&self, signal: &str) {
        let script = format!("kill -{signal} {}", self.process.id());
        assert!(installed("sh").args(["-c", &script]).status().unwrap().success());
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.stop();
    }
}
