//! The command table.

use crate::Group::{Bitmap, Cluster, Connection, Generic, Server, String};
use crate::data::{bit_fields, bits, counters, expiry, keys, strings, subsequence};
use crate::{Action, Command, Flags, Group, Handler, Keys, NodeCommand, Spread};

const SLOW: Flags = Flags::NONE;
const FAST: Flags = Flags::FAST;
const LOGIN: Flags = Flags::NO_AUTH.union(FAST);
const READ: Flags = Flags::READONLY;
const READ_FAST: Flags = READ.union(FAST);
const WRITE: Flags = Flags::WRITE;
const WRITE_FAST: Flags = WRITE.union(FAST);
const GROW: Flags = WRITE.union(Flags::MAY_GROW);
const GROW_FAST: Flags = GROW.union(FAST);

const ALL_BUT_FIRST: Keys = Keys::Range { first: 2, last: -1, step: 1 };

const fn data(group: Group, name: &'static str, arity: i8, flags: Flags, keys: Keys, handler: Handler) -> Command {
    Command::new(group, name, arity, flags, keys, Action::Data(handler))
}

const fn node(group: Group, name: &'static str, arity: i8, flags: Flags, command: NodeCommand) -> Command {
    Command::new(group, name, arity, flags, Keys::None, Action::Node(command))
}

pub(crate) const ROWS: &[Command] = &[
    data(String, "get", 2, READ_FAST, Keys::ONE, strings::get),
    data(String, "set", -3, GROW, Keys::ONE, strings::set),
    data(String, "mget", -2, READ_FAST, Keys::ALL, strings::mget).spread(Spread::Gather),
    data(String, "mset", -3, GROW, Keys::PAIRS, strings::mset).spread(Spread::AllOk),
    data(String, "msetnx", -3, GROW, Keys::PAIRS, strings::msetnx),
    data(String, "setnx", 3, GROW_FAST, Keys::ONE, strings::msetnx),
    data(String, "setex", 4, GROW, Keys::ONE, strings::setex),
    data(String, "psetex", 4, GROW, Keys::ONE, strings::psetex),
    data(String, "getset", 3, GROW_FAST, Keys::ONE, strings::getset),
    data(String, "getdel", 2, WRITE_FAST, Keys::ONE, strings::getdel),
    data(String, "getex", -2, WRITE_FAST, Keys::ONE, strings::getex),
    data(String, "strlen", 2, READ_FAST, Keys::ONE, strings::strlen),
    data(String, "append", 3, GROW_FAST, Keys::ONE, strings::append),
    data(String, "getrange", 4, READ, Keys::ONE, strings::getrange),
    data(String, "substr", 4, READ, Keys::ONE, strings::getrange),
    data(String, "setrange", 4, GROW, Keys::ONE, strings::setrange),
    data(String, "incr", 2, GROW_FAST, Keys::ONE, counters::incr),
    data(String, "decr", 2, GROW_FAST, Keys::ONE, counters::decr),
    data(String, "incrby", 3, GROW_FAST, Keys::ONE, counters::incrby),
    data(String, "decrby", 3, GROW_FAST, Keys::ONE, counters::decrby),
    data(String, "incrbyfloat", 3, GROW_FAST, Keys::ONE, counters::incrbyfloat),
    data(String, "lcs", -3, READ, Keys::TWO, subsequence::lcs),
    data(Bitmap, "getbit", 3, READ_FAST, Keys::ONE, bits::getbit),
    data(Bitmap, "setbit", 4, GROW, Keys::ONE, bits::setbit),
    data(Bitmap, "bitcount", -2, READ, Keys::ONE, bits::bitcount),
    data(Bitmap, "bitpos", -3, READ, Keys::ONE, bits::bitpos),
    data(Bitmap, "bitop", -4, GROW, ALL_BUT_FIRST, bits::bitop),
    data(Bitmap, "bitfield", -2, GROW, Keys::ONE, bit_fields::bitfield),
    data(Bitmap, "bitfield_ro", -2, READ_FAST, Keys::ONE, bit_fields::bitfield_ro),
    data(Generic, "del", -2, WRITE, Keys::ALL, keys::del).spread(Spread::Sum),
    data(Generic, "unlink", -2, WRITE_FAST, Keys::ALL, keys::del).spread(Spread::Sum),
    data(Generic, "exists", -2, READ_FAST, Keys::ALL, keys::exists).spread(Spread::Sum),
    data(Generic, "touch", -2, READ_FAST, Keys::ALL, keys::touch).spread(Spread::Sum),
    data(Generic, "type", 2, READ_FAST, Keys::ONE, keys::type_of),
    data(Generic, "rename", 3, WRITE, Keys::TWO, keys::rename),
    data(Generic, "renamenx", 3, WRITE_FAST, Keys::TWO, keys::renamenx),
    data(Generic, "copy", -3, GROW, Keys::TWO, keys::copy),
    data(Generic, "move", 3, WRITE_FAST, Keys::ONE, keys::move_to_database),
    data(Generic, "expire", -3, WRITE_FAST, Keys::ONE, expiry::expire),
    data(Generic, "pexpire", -3, WRITE_FAST, Keys::ONE, expiry::pexpire),
    data(Generic, "expireat", -3, WRITE_FAST, Keys::ONE, expiry::expireat),
    data(Generic, "pexpireat", -3, WRITE_FAST, Keys::ONE, expiry::pexpireat),
    data(Generic, "persist", 2, WRITE_FAST, Keys::ONE, expiry::persist),
    data(Generic, "ttl", 2, READ_FAST, Keys::ONE, expiry::ttl),
    data(Generic, "pttl", 2, READ_FAST, Keys::ONE, expiry::pttl),
    data(Generic, "expiretime", 2, READ_FAST, Keys::ONE, expiry::expiretime),
    data(Generic, "pexpiretime", 2, READ_FAST, Keys::ONE, expiry::pexpiretime),
    node(Generic, "keys", 2, READ, NodeCommand::Keys),
    node(Generic, "scan", -2, READ, NodeCommand::Scan),
    node(Generic, "randomkey", 1, READ, NodeCommand::RandomKey),
    node(Connection, "ping", -1, FAST, NodeCommand::Ping),
    node(Connection, "echo", 2, FAST, NodeCommand::Echo),
    node(Connection, "quit", -1, LOGIN, NodeCommand::Quit),
    node(Connection, "reset", 1, LOGIN, NodeCommand::Reset),
    node(Connection, "hello", -1, LOGIN, NodeCommand::Hello),
    node(Connection, "auth", -2, LOGIN, NodeCommand::Auth),
    node(Connection, "select", 2, FAST, NodeCommand::Select),
    node(Connection, "client", -2, SLOW, NodeCommand::Client),
    node(Server, "command", -1, SLOW, NodeCommand::Command),
    node(Server, "config", -2, SLOW, NodeCommand::Config),
    node(Server, "info", -1, SLOW, NodeCommand::Info),
    node(Server, "time", 1, FAST, NodeCommand::Time),
    node(Server, "dbsize", 1, READ_FAST, NodeCommand::DbSize),
    node(Server, "flushdb", -1, WRITE, NodeCommand::FlushDb),
    node(Server, "flushall", -1, WRITE, NodeCommand::FlushAll),
    node(Server, "epsilon.peek", 2, READ_FAST, NodeCommand::Peek),
    node(Cluster, "cluster", -2, SLOW, NodeCommand::Cluster),
    node(Cluster, "readonly", 1, FAST, NodeCommand::ReadOnly),
    node(Cluster, "readwrite", 1, FAST, NodeCommand::ReadWrite),
    node(Cluster, "asking", 1, FAST, NodeCommand::Asking),
];
