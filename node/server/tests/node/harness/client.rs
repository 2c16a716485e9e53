//! A RESP client that hides nothing: no handshake, no retry and no redirect.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::PATIENCE;

pub struct Client(BufReader<TcpStream>);

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    /// A simple, bulk or verbatim string, or a double. Bytes that are not UTF-8 are replaced.
    Text(String),
    Error(String),
    Integer(i64),
    Null,
    /// An array, a set or a push.
    Array(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
}

pub fn encode(arguments: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", arguments.len()).into_bytes();
    for argument in arguments.iter().map(AsRef::as_ref) {
        bytes.extend_from_slice(format!("${}\r\n", argument.len()).as_bytes());
        bytes.extend_from_slice(argument);
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

fn encode_words(command: &str) -> Vec<u8> {
    encode(&command.split(' ').collect::<Vec<_>>())
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(socket))
    }

    /// Runs a command whose arguments are parted by single spaces.
    #[track_caller]
    pub fn call(&mut self, command: &str) -> Reply {
        self.send(command);
        self.read()
    }

    /// Sends every command without waiting for a reply, and returns the replies.
    #[track_caller]
    pub fn pipeline(&mut self, commands: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Reply> {
        self.try_pipeline(commands).unwrap()
    }

    pub fn try_pipeline(&mut self, commands: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<Vec<Reply>> {
        let requests: Vec<_> = commands.into_iter().map(|command| encode_words(command.as_ref())).collect();
        let (mut socket, bytes) = (self.0.get_ref().try_clone()?, requests.concat());
        // A node stops reading while its replies are not taken.
        std::thread::scope(|scope| {
            scope.spawn(move || socket.write_all(&bytes));
            requests.iter().map(|_| self.try_read()).collect()
        })
    }

    #[track_caller]
    pub fn send(&mut self, command: &str) {
        self.send_bytes(&encode_words(command));
    }

    #[track_caller]
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().unwrap()
    }

    /// Reads as many bytes as `expected` has, and compares them.
    #[track_caller]
    pub fn expect_bytes(&mut self, expected: &str) {
        let mut bytes = vec![0; expected.len()];
        self.0.read_exact(&mut bytes).unwrap();
        assert_eq!(String::from_utf8_lossy(&bytes), expected);
    }

    /// Whether the connection ends before another byte comes.
    pub fn is_closed(&mut self) -> bool {
        self.0.fill_buf().map_or_else(|error| error.kind() == io::ErrorKind::ConnectionReset, <[u8]>::is_empty)
    }

    pub fn try_read(&mut self) -> io::Result<Reply> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let line = line.strip_suffix("\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        let (kind, rest) = line.split_at(1);
        let number = || rest.parse::<i64>().map_err(io::Error::other);
        Ok(match kind {
            "+" | "," => Reply::Text(rest.to_owned()),
            "-" => Reply::Error(rest.to_owned()),
            ":" => Reply::Integer(number()?),
            "_" => Reply::Null,
            "$" | "*" if rest == "-1" => Reply::Null,
            "$" | "=" => {
                let mut bytes = vec![0; number()? as usize + 2];
                self.0.read_exact(&mut bytes)?;
                Reply::Text(String::from_utf8_lossy(&bytes[..bytes.len() - 2]).into_owned())
            }
            "*" | "~" | ">" => Reply::Array((0..number()?).map(|_| self.try_read()).collect::<io::Result<_>>()?),
            "%" => {
                Reply::Map((0..number()?).map(|_| Ok((self.try_read()?, self.try_read()?))).collect::<io::Result<_>>()?)
            }
            _ => return Err(io::Error::other(format!("{line:?} is not RESP"))),
        })
    }
}

impl Reply {
    #[track_caller]
    pub fn text(&self) -> &str {
        let Self::Text(text) = self else { panic!("{self:?} is not text") };
        text
    }

    #[track_caller]
    pub fn error(&self) -> &str {
        let Self::Error(error) = self else { panic!("{self:?} is not an error") };
        error
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        let Self::Integer(integer) = self else { panic!("{self:?} is not an integer") };
        *integer
    }

    /// Of a map, which in RESP2 is a flat array. A field that is left out is `Null`.
    #[track_caller]
    pub fn field(&self, name: &str) -> Self {
        self.items().chunks(2).find(|pair| pair[0] == name).map_or(Self::Null, |pair| pair[1].clone())
    }

    #[track_caller]
    pub fn items(&self) -> &[Self] {
        let Self::Array(items) = self else { panic!("{self:?} is not an array") };
        items
    }
}

impl PartialEq<&str> for Reply {
    fn eq(&self, other: &&str) -> bool {
        matches!(self, Self::Text(text) if text == other)
    }
}

impl PartialEq<i64> for Reply {
    fn eq(&self, other: &i64) -> bool {
        *self == Self::Integer(*other)
    }
}
