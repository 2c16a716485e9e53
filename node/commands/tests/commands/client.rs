//! Runs commands against a keyspace in memory, and checks transcripts of them.

use epsilon_commands::{Action, Context, NodeCommand, command_command, resolve};
use epsilon_resp::{Batch, Limits, Parser, Protocol, Reply, Request, frame_length};

use crate::memory::Memory;

pub struct Client {
    pub memory: Memory,
    pub protocol: Protocol,
    random: fastrand::Rng,
}

impl Client {
    pub fn new() -> Self {
        Self { memory: Memory::default(), protocol: Protocol::Resp2, random: fastrand::Rng::with_seed(1) }
    }

    pub fn execute(&mut self, request: Request) -> Vec<u8> {
        let mut reply = Reply::new(self.protocol);
        match resolve(request).map(|command| command.action) {
            Ok(Action::Data(handler)) => {
                Context { keyspace: &mut self.memory, reply: &mut reply, random: &mut self.random }
                    .run(handler, request);
            }
            Ok(Action::Node(NodeCommand::Command)) => {
                command_command(request, &mut reply).unwrap_or_else(|error| reply.error(error));
            }
            Ok(other) => panic!("{other:?} needs a server"),
            Err(error) => reply.error(error),
        }
        assert_eq!(frame_length(&reply.bytes), Ok(Some(reply.bytes.len())), "{request:?} must get one reply");
        reply.bytes
    }

    /// Sends an inline command. In the answer an array is `[a b]`, a map `{a b}`, a set `~[a b]` and a string is bare;
    /// other types keep their marker.
    pub fn send(&mut self, line: &str) -> String {
        let (input, mut batch) = (format!("{line}\n").into_bytes(), Batch::default());
        Parser::default().parse(&input, &Limits::DEFAULT, &mut batch);
        render(&mut &self.execute(batch.request(&input, 0))[..])
    }

    /// Each line is `command => answer`.
    #[track_caller]
    pub fn check(&mut self, transcript: &str) {
        for line in transcript.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once(" => ").expect("a line has an arrow");
            assert_eq!(self.send(command), expected, "{command}");
        }
    }
}

#[track_caller]
pub fn check(transcript: &str) {
    Client::new().check(transcript);
}

fn render(input: &mut &[u8]) -> String {
    let line_bytes = input.iter().position(|byte| *byte == b'\n').unwrap() + 1;
    let line = String::from_utf8_lossy(&input.split_off(..line_bytes).unwrap()[..line_bytes - 2]);
    let mut items = |count: usize| (0..count).map(|_| render(input)).collect::<Vec<_>>().join(" ");
    match (&line[..1], line[1..].parse::<usize>()) {
        ("*", Ok(len)) => format!("[{}]", items(len)),
        ("~", Ok(len)) => format!("~[{}]", items(len)),
        ("%", Ok(len)) => format!("{{{}}}", items(len * 2)),
        ("$", Ok(0)) => {
            *input = &input[2..];
            "''".to_owned()
        }
        ("$", Ok(len)) => input.split_off(..len + 2).unwrap()[..len].escape_ascii().to_string(),
        ("$", Err(_)) => "nil".to_owned(),
        _ => line.into_owned(),
    }
}
