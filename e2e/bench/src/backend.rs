//! An HTTP origin on loopback. It answers each path with that path and its version, and counts the calls.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// It listens until the program ends.
#[derive(Clone)]
pub struct Backend {
    pub address: SocketAddr,
    paths: Arc<Mutex<HashMap<String, Resource>>>,
}

#[derive(Default)]
struct Resource {
    version: u64,
    calls: u64,
}

impl Backend {
    pub fn start() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let backend = Self { address: listener.local_addr()?, paths: Arc::default() };
        let shared = backend.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let shared = shared.clone();
                std::thread::spawn(move || shared.serve(&socket));
            }
        });
        Ok(backend)
    }

    /// What a call would get now.
    pub fn body(&self, path: &str) -> String {
        format!("{path}@{}", self.paths().get(path).map_or(0, |resource| resource.version))
    }

    pub fn change(&self, path: &str) {
        self.paths().entry(path.to_owned()).or_default().version += 1;
    }

    /// For the paths that start with `prefix`.
    pub fn calls(&self, prefix: &str) -> u64 {
        self.paths().iter().filter(|(path, _)| path.starts_with(prefix)).map(|(_, resource)| resource.calls).sum()
    }

    fn paths(&self) -> MutexGuard<'_, HashMap<String, Resource>> {
        self.paths.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self, mut socket: &TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let mut lines = BufReader::new(socket).lines().map_while(Result::ok);
        while let Some(request) = lines.next() {
            lines.find(String::is_empty);
            let path = request.split(' ').nth(1).unwrap_or_default();
            self.paths().entry(path.to_owned()).or_default().calls += 1;
            let body = self.body(path);
            socket.write_all(format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
        }
        Ok(())
    }
}
