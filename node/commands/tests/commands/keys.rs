use crate::client::{Client, check};

#[test]
fn a_deadline_changes_only_when_its_conditions_hold() {
    check(
        "EXPIRE k 10 => :0
         SET k v => +OK
         EXPIRE k 10 GT => :0
         EXPIRE k 10 NX => :1
         EXPIRE k 20 LT => :0
         PEXPIREAT k 1020499 XX GT => :1
         TTL k => :20
         EXPIRETIME k => :1020
         EXPIRE k 1 NX GT => -ERR NX and XX, GT or LT options at the same time are not compatible
         EXPIRE k 9223372036854775807 => -ERR invalid expire time in 'expire' command
         EXPIRE k 0 => :1
         TTL k => :-2",
    );
}

#[test]
fn a_default_ttl_applies_unless_the_client_says_otherwise() {
    let mut client = Client::new();
    client.memory.default_ttl_ms = Some(60_000);
    client.check(
        "INCR k => :1
         TTL k => :60
         PERSIST k => :1
         APPEND k 0 => :2
         TTL k => :-1
         SET k v => +OK
         TTL k => :60",
    );
}

#[test]
fn a_value_is_renamed_copied_and_moved_with_its_deadline() {
    let mut client = Client::new();
    client.check(
        "RENAME a b => -ERR no such key
         SETEX a 5 v => +OK
         RENAME a a => +OK
         COPY a b => :1
         RENAMENX a b => :0
         RENAME a c => +OK
         COPY c c => -ERR source and destination objects are the same
         COPY c c DB 1 => :1
         MOVE c 1 => :0
         MOVE b 1 => :1
         MOVE c 16 => -ERR DB index is out of range
         TYPE c => +string
         DEL a b c c => :1",
    );
    client.memory.database = 1;
    client.check(
        "MGET b c => [v v]
         TTL b => :5",
    );
}
