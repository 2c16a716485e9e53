//! An HTTP client that hides nothing: one connection for each request, and the target sent as it is given.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;

use super::{Node, PATIENCE};

pub struct Request {
    address: SocketAddr,
    head: String,
    body: Vec<u8>,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Node {
    /// `line` is a method and a target.
    pub fn request(&self, line: &str) -> Request {
        let head = format!("{line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n");
        Request { address: self.http, head, body: Vec::new() }
    }

    pub fn call(&self, line: &str) -> Response {
        self.request(line).send()
    }

    /// The status and the body.
    pub fn get(&self, path: &str) -> (u16, String) {
        self.call(&format!("GET {path}")).into_text()
    }
}

impl Request {
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.head += &format!("{name}: {value}\r\n");
        self
    }

    pub fn login(self, user: &str, password: &str) -> Self {
        self.header("Authorization", &format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        self.header("Content-Length", &body.len().to_string()).raw_body(body)
    }

    /// With no header to say how long it is.
    pub fn raw_body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn json(self, body: Value) -> Self {
        self.header("Content-Type", "application/json").body(body.to_string())
    }

    pub fn send(self) -> Response {
        Response::read(self.begin())
    }

    pub fn send_over(self, stream: impl Read + Write) -> Response {
        Response::read(self.write(stream))
    }

    /// Sends it, and leaves the response unread.
    pub fn begin(self) -> TcpStream {
        let socket = TcpStream::connect(self.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        self.write(socket)
    }

    fn write<S: Write>(self, mut stream: S) -> S {
        stream.write_all(&[self.head.as_bytes(), b"\r\n", &self.body].concat()).unwrap();
        stream
    }
}

impl Response {
    pub fn read(mut stream: impl Read) -> Self {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        let body = bytes.split_off(bytes.windows(4).position(|window| window == b"\r\n\r\n").unwrap() + 4);
        let head = String::from_utf8(bytes).unwrap();
        Self { status: head.split(' ').nth(1).unwrap().parse().unwrap(), head, body }
    }

    /// By its name in lower case. Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}{}", self.head, self.body[..self.body.len().min(500)].escape_ascii());
        self
    }

    /// The status and the body.
    pub fn into_text(self) -> (u16, String) {
        (self.status, String::from_utf8(self.body).unwrap())
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Checks that it is a problem with that status, and returns its detail.
    #[track_caller]
    pub fn problem(self, status: u16) -> String {
        let response = self.expect(status);
        assert_eq!(response.header("content-type"), "application/problem+json");
        assert_eq!(response.json()["status"], status);
        assert_eq!(response.header("retry-after").is_empty(), ![429, 503].contains(&status));
        response.json()["detail"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn refused(self, status: u16, advice: &str) {
        let detail = self.problem(status);
        assert!(detail.contains(advice), "{detail}");
    }
}
