//! Conversations written as text: a command, ` => `, and its reply in short.

use crate::harness::{Client, Reply};

/// An error shows only its code.
pub fn show(reply: &Reply) -> String {
    match reply {
        Reply::Text(text) => text.clone(),
        Reply::Error(error) => format!("-{}", error.split(' ').next().unwrap_or_default()),
        Reply::Integer(integer) => format!(":{integer}"),
        Reply::Null => "nil".to_owned(),
        Reply::Array(items) => format!("[{}]", items.iter().map(show).collect::<Vec<_>>().join(" ")),
        Reply::Map(pairs) => show(&Reply::Array(pairs.iter().flat_map(|(key, value)| [key, value]).cloned().collect())),
    }
}

/// Commands are sent inline, so they may have quotes. A line with no command expects a message.
#[track_caller]
pub fn check(client: &mut Client, transcript: &str) {
    for line in transcript.lines() {
        let (command, expected) = line.split_once("=> ").unwrap();
        if !command.trim().is_empty() {
            client.send_bytes(format!("{}\r\n", command.trim()).as_bytes());
        }
        let reply = client.read();
        assert_eq!(show(&reply), expected, "{}: {reply:?}", line.trim());
    }
}

/// The reply to the `EXEC` of these commands.
#[track_caller]
pub fn transact(client: &mut Client, commands: &[&str]) -> String {
    show(client.pipeline(["MULTI"].iter().chain(commands).chain(&["EXEC"])).last().unwrap())
}
