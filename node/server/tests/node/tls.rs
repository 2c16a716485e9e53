//! TLS on the client ports.

use std::io::{Read, Write};
use std::net::TcpStream;

use epsilon_link::{CERTIFICATE_FILE, KEY_FILE};
use rustls::version::{TLS12, TLS13};

use crate::harness::{Certificates, Client, KeyForm, Node, encode, program, wait_until};

const PING: &[u8] = b"PING\r\n";
const PONG: &[u8] = b"+PONG\r\n";

fn start() -> (Certificates, Node) {
    let certificates = Certificates::new(KeyForm::ECDSA_SEC1);
    let node = Node::start(&["--tls-dir", certificates.directory()]);
    (certificates, node)
}

#[track_caller]
fn exchange(stream: &mut (impl Read + Write), request: &[u8], expected: &[u8]) {
    let mut reply = vec![0; expected.len()];
    stream.write_all(request).unwrap();
    stream.read_exact(&mut reply).unwrap();
    assert!(reply == expected, "{}", reply[..reply.len().min(200)].escape_ascii());
}

#[test]
fn every_form_of_key_serves_both_redis_ports_in_both_versions() {
    for form in [KeyForm::ECDSA_SEC1, KeyForm::ECDSA_PKCS8, KeyForm::RSA_PKCS1, KeyForm::RSA_PKCS8, KeyForm::ED25519] {
        let certificates = Certificates::new(form);
        let node = Node::spawn(program().arg("serve").env("CACHE_TLS_DIR", certificates.directory()));
        for (address, version) in [(node.plain, &TLS12), (node.plain, &TLS13), (node.cluster, &TLS13)] {
            exchange(&mut certificates.connect(address, version), PING, PONG);
        }
    }
}

#[test]
fn nothing_is_left_waiting_in_the_buffers_of_tls() {
    let (certificates, node) = start();
    let [mut client, mut subscriber] = [(); 2].map(|()| certificates.connect(node.plain, &TLS13));
    // Around the size of a record, and more than the sockets hold.
    for value_bytes in [1, 16_350, 16_384, 40_000, 8 << 20] {
        let value = "v".repeat(value_bytes);
        let request = [encode(&["SET", "key", &value]), encode(&["GET", "key"])].concat();
        exchange(&mut client, &request, format!("+OK\r\n${value_bytes}\r\n{value}\r\n").as_bytes());
    }
    // Many records in one packet.
    (0..500).for_each(|_| client.conn.writer().write_all(PING).unwrap());
    exchange(&mut client, PING, &PONG.repeat(501));

    exchange(&mut subscriber, b"SUBSCRIBE news\r\n", b"*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1\r\n");
    exchange(&mut client, b"PUBLISH news hello\r\nQUIT\r\n", b":1\r\n+OK\r\n");
    exchange(&mut subscriber, b"", &encode(&["message", "news", "hello"]));
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
    drop(subscriber);
    wait_until("both connections are gone", || node.metric("epsilon_connections") == 0);
}

#[test]
fn a_renewal_drops_no_connection_and_half_of_one_changes_nothing() {
    let (certificates, node) = start();
    let served = || {
        let mut client = certificates.connect(node.plain, &TLS13);
        exchange(&mut client, PING, PONG);
        client.conn.peer_certificates().unwrap()[0].clone()
    };
    let (first, mut old_client) = (served(), certificates.connect(node.plain, &TLS13));
    exchange(&mut old_client, PING, PONG);

    let second = certificates.issue(KeyForm::ED25519);
    certificates.install_certificate();
    wait_until("the mismatch is logged", || node.log().contains("tls.key is not the key of the first certificate"));
    assert_eq!(served(), first);
    certificates.install_key();
    wait_until("the new certificate is served", || served() == second);
    exchange(&mut old_client, PING, PONG);
}

#[test]
fn bad_files_at_the_start_are_refused_by_name() {
    let certificates = Certificates::new(KeyForm::ED25519);
    let refused = |directory: &str, advice: &str| {
        let output = program().args(["serve", "--tls-dir", directory]).output().unwrap();
        let printed = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && printed.contains(advice) && !printed.contains("secret"), "{printed}");
    };
    refused("missing", "cannot use --tls-dir: cannot read missing/tls.crt");
    certificates.issue(KeyForm::ED25519);
    certificates.install_key();
    refused(certificates.directory(), "tls.key is not the key");
    certificates.replace(KEY_FILE, b"-----BEGIN secret");
    refused(certificates.directory(), "tls.key must hold a private key");
    certificates.replace(CERTIFICATE_FILE, b"");
    refused(certificates.directory(), "tls.crt must hold whole certificates");
}

#[test]
fn plaintext_gets_advice_on_the_redis_ports_and_probes_on_the_http_port() {
    let (certificates, node) = start();
    for address in [node.plain, node.cluster] {
        let mut client = Client::connect(address);
        assert!(client.call("PING").error().contains("this port speaks TLS"));
        assert!(client.is_closed());
    }
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(node.get(path).0, 200);
        let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n");
        exchange(&mut certificates.connect(node.http, &TLS13), request.as_bytes(), b"HTTP/1.1 200 OK");
    }
}

#[test]
fn stalled_handshakes_give_way_to_a_client_that_means_it() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let (certificates, node) = start();
    let stall = |_| {
        let mut socket = TcpStream::connect(node.plain).unwrap();
        socket.write_all(&[0x16]).unwrap();
        socket
    };
    let mut stalled: Vec<_> = (0..600).map(stall).collect();
    exchange(&mut certificates.connect(node.plain, &TLS13), PING, PONG);
    assert_eq!(stalled[0].read(&mut [0]).unwrap_or(0), 0);
}
