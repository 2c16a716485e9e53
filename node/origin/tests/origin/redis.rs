use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use epsilon_control::message::Password;
use epsilon_control::origin::{OriginSource, RedisServer};
use epsilon_origin::redis::Endpoint;
use epsilon_origin::{Dialer, FetchError, Origin};

use crate::web_server::certificate;
use crate::{MAX_BYTES, budget, eventually, fetch, spec, text};

struct Server {
    process: Child,
    port: u16,
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl Server {
    async fn start(flags: &str) -> Self {
        let port = free_port();
        let flags = format!("--bind 127.0.0.1 --port {port} --requirepass s@same {flags}");
        let mut command = Command::new("redis-server");
        command.args(["--save", ""]).args(flags.split_whitespace()).stdout(Stdio::null());
        let server = Self { process: command.spawn().expect("redis-server must be installed"), port };
        eventually(|| TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
        server
    }

    fn run(&self, command: &str) {
        let flags = format!("-e -p {} -a s@same {command}", self.port);
        assert!(Command::new("redis-cli").args(flags.split(' ')).output().unwrap().status.success(), "{command}");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn server_at(url: String, login: Option<(&str, &str)>) -> RedisServer {
    let (username, password) = login.map(|(user, password)| (user.to_owned(), Password(password.to_owned()))).unzip();
    RedisServer { url, username, password }
}

#[tokio::test]
async fn strings_come_with_their_ttls_through_refusals_and_lost_connections() {
    let server = Server::start("").await;
    let too_large = format!("SETRANGE item:large {MAX_BYTES} x");
    for command in ["SET item:a one", "SET item:b two EX 1000", "RPUSH item:list x", &too_large] {
        server.run(&format!("-n 3 {command}"));
    }
    let source = server_at(format!("redis://:s%40same@127.0.0.1:{}/3", server.port), None);
    let origin = Origin::new(&spec(OriginSource::Redis(source)), budget());

    assert_eq!(fetch(&origin, "a").await.unwrap().unwrap().ttl_ms, None);
    assert!(matches!(fetch(&origin, "b").await.unwrap().unwrap().ttl_ms, Some(900_000..=1_000_000)));
    for id in ["list", "absent", "a\r\nFLUSHALL\r\n"] {
        assert_eq!(fetch(&origin, id).await, Ok(None));
    }
    assert_eq!(fetch(&origin, "large").await, Err(FetchError::TooLarge { max_bytes: MAX_BYTES }));
    assert_eq!(text(&origin, "a").await, "one");
    server.run("CLIENT KILL TYPE normal");
    assert_eq!(text(&origin, "b").await, "two");

    drop(server);
    assert!(matches!(fetch(&origin, "a").await, Err(FetchError::Connection(_))));
}

#[tokio::test]
async fn a_user_logs_in_over_tls_and_a_wrong_password_is_named() {
    let (certificate, folder, port) = (certificate(), tempfile::tempdir().unwrap(), free_port());
    let pem = folder.path().join("server.pem");
    std::fs::write(&pem, certificate.cert.pem() + &certificate.signing_key.serialize_pem()).unwrap();
    let flags =
        format!("--tls-port {port} --tls-auth-clients no --tls-cert-file {0} --tls-key-file {0}", pem.display());
    let server = Server::start(&flags).await;
    server.run("ACL SETUSER reader on >letmein ~item:* +get +pttl");
    server.run("SET item:a one");

    let origin = |password| {
        let source = server_at(format!("rediss://localhost:{port}"), Some(("reader", password)));
        let dialer = Dialer::trusting(certificate.cert.pem().as_bytes()).unwrap();
        Origin::with_dialer(&spec(OriginSource::Redis(source)), budget(), dialer)
    };
    assert_eq!(text(&origin("letmein"), "a").await, "one");
    assert_eq!(fetch(&origin("guess"), "a").await, Err(FetchError::Redis("WRONGPASS".to_owned())));
}

#[test]
fn a_link_local_address_is_refused_when_the_url_is_read() {
    for url in ["redis://169.254.7.7", "rediss://[fe80::1]:6380"] {
        assert!(matches!(Endpoint::parse(&server_at(url.to_owned(), None)), Err(FetchError::LinkLocal(_))));
    }
}
