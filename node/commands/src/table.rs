//! The command table.

use crate::Group::{
    Bitmap, Cluster, Connection, Epsilon, Generic, Hash, List, PubSub, Scripting, Server, Set, SortedSet, String,
    Transactions,
};
use crate::Subscription::{Channel, Pattern, ShardChannel};
use crate::data::{
    bit_fields, bits, counters, dumps, expiry, hashes, inspection, keys, lists, sampling, sets, sort,
    sorted_set_algebra, sorted_set_ranges, sorted_sets, strings, subsequence, versioned,
};
use crate::{Action, CacheCommand, Command, Flags, Group, Handler, Keys, NodeCommand, Spread};

const SLOW: Flags = Flags::NONE;
const FAST: Flags = Flags::FAST;
const LOGIN: Flags = Flags::NO_AUTH.union(FAST);
const NO_MULTI: Flags = Flags::NO_MULTI;
const READ: Flags = Flags::READONLY;
const READ_FAST: Flags = READ.union(FAST);
const READ_THROUGH: Flags = READ_FAST.union(Flags::READS_THROUGH);
const BLIND: Flags = Flags::BLIND;
const WRITE: Flags = Flags::WRITE;
const WRITE_FAST: Flags = WRITE.union(FAST);
const GROW: Flags = WRITE.union(Flags::MAY_GROW);
const GROW_FAST: Flags = GROW.union(FAST);

const SECOND: Keys = Keys::Range { first: 2, last: 2, step: 1 };
const COUNTED: Keys = Keys::Counted { count_at: 1 };
const FIRST_AND_COUNTED: Keys = Keys::Counted { count_at: 2 };
const ALL_BUT_FIRST: Keys = Keys::Range { first: 2, last: -1, step: 1 };

const fn data(group: Group, name: &'static str, arity: i8, flags: Flags, keys: Keys, handler: Handler) -> Command {
    Command::new(group, name, arity, flags, keys, Action::Data(handler))
}

const fn node(group: Group, name: &'static str, arity: i8, flags: Flags, command: NodeCommand) -> Command {
    Command::new(group, name, arity, flags, Keys::None, Action::Node(command))
}

const fn script(name: &'static str, flags: Flags, by_digest: bool) -> Command {
    Command::new(Scripting, name, -3, flags, Keys::Script, Action::Node(NodeCommand::Eval { by_digest }))
}

/// A command about one key that cannot be part of a transaction.
const fn keyed(name: &'static str, arity: i8, flags: Flags, action: Action) -> Command {
    Command::new(Epsilon, name, arity, flags.union(NO_MULTI), Keys::ONE, action)
}

/// What one node asks of another on behalf of a client's command. No client can name these.
pub struct Internal {
    pub watch: Command,
    pub exec: Command,
    pub exec_readonly: Command,
    pub wait: Command,
    pub examine: Command,
    pub fence: Command,
    pub swept: Command,
    pub survey: Command,
}

pub static INTERNAL: Internal = Internal {
    watch: Command::new(
        Transactions,
        "epsilon.watch",
        -2,
        READ.union(BLIND),
        Keys::ONE,
        Action::Node(NodeCommand::Watch),
    ),
    exec: node(Transactions, "epsilon.exec", -1, WRITE, NodeCommand::Exec),
    exec_readonly: node(Transactions, "epsilon.exec_ro", -1, READ, NodeCommand::Exec),
    wait: node(Server, "epsilon.wait", 1, WRITE, NodeCommand::Wait),
    examine: keyed("epsilon.examine", -3, READ_FAST.union(BLIND), Action::Cache(CacheCommand::Examine)),
    fence: node(Epsilon, "epsilon.fence", -4, WRITE, NodeCommand::Fence),
    swept: node(Epsilon, "epsilon.swept", -2, WRITE, NodeCommand::Swept),
    survey: node(Epsilon, "epsilon.survey", -2, READ, NodeCommand::Survey),
};

impl Internal {
    pub fn resolve(&self, request: epsilon_resp::Request<'_>) -> Option<&Command> {
        [
            &self.watch,
            &self.exec,
            &self.exec_readonly,
            &self.wait,
            &self.examine,
            &self.fence,
            &self.swept,
            &self.survey,
        ]
        .into_iter()
        .find(|command| command.name.as_bytes() == request.arg(0) && command.accepts_arity(request.len()))
    }
}

pub(crate) const ROWS: &[Command] = &[
    data(String, "get", 2, READ_THROUGH, Keys::ONE, strings::get),
    data(String, "set", -3, GROW.union(BLIND), Keys::ONE, strings::set),
    data(String, "mget", -2, READ_THROUGH, Keys::ALL, strings::mget).spread(Spread::Gather),
    data(String, "mset", -3, GROW.union(BLIND), Keys::PAIRS, strings::mset).spread(Spread::AllOk),
    data(String, "msetnx", -3, GROW.union(BLIND), Keys::PAIRS, strings::msetnx),
    data(String, "setnx", 3, GROW_FAST.union(BLIND), Keys::ONE, strings::msetnx),
    data(String, "setex", 4, GROW.union(BLIND), Keys::ONE, strings::setex),
    data(String, "psetex", 4, GROW.union(BLIND), Keys::ONE, strings::psetex),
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
    data(Generic, "del", -2, WRITE.union(BLIND), Keys::ALL, keys::del).spread(Spread::Sum),
    data(Generic, "unlink", -2, WRITE_FAST.union(BLIND), Keys::ALL, keys::del).spread(Spread::Sum),
    data(Generic, "exists", -2, READ_FAST.union(BLIND), Keys::ALL, keys::exists).spread(Spread::Sum),
    data(Generic, "touch", -2, READ_FAST, Keys::ALL, keys::touch).spread(Spread::Sum),
    data(Generic, "type", 2, READ_FAST, Keys::ONE, keys::type_of),
    data(Generic, "rename", 3, WRITE, Keys::TWO, keys::rename),
    data(Generic, "renamenx", 3, WRITE_FAST, Keys::TWO, keys::renamenx),
    data(Generic, "copy", -3, GROW, Keys::TWO, keys::copy),
    data(Generic, "move", 3, WRITE_FAST, Keys::ONE, keys::move_to_database),
    data(Generic, "expire", -3, WRITE_FAST.union(BLIND), Keys::ONE, expiry::expire),
    data(Generic, "pexpire", -3, WRITE_FAST.union(BLIND), Keys::ONE, expiry::pexpire),
    data(Generic, "expireat", -3, WRITE_FAST.union(BLIND), Keys::ONE, expiry::expireat),
    data(Generic, "pexpireat", -3, WRITE_FAST.union(BLIND), Keys::ONE, expiry::pexpireat),
    data(Generic, "persist", 2, WRITE_FAST.union(BLIND), Keys::ONE, expiry::persist),
    data(Generic, "ttl", 2, READ_FAST.union(BLIND), Keys::ONE, expiry::ttl),
    data(Generic, "pttl", 2, READ_FAST.union(BLIND), Keys::ONE, expiry::pttl),
    data(Generic, "expiretime", 2, READ_FAST.union(BLIND), Keys::ONE, expiry::expiretime),
    data(Generic, "pexpiretime", 2, READ_FAST.union(BLIND), Keys::ONE, expiry::pexpiretime),
    data(Generic, "sort", -2, GROW, Keys::Sort, sort::sort),
    data(Generic, "sort_ro", -2, READ, Keys::ONE, sort::sort_ro),
    data(Generic, "dump", 2, READ, Keys::ONE, dumps::dump),
    data(Generic, "restore", -4, GROW, Keys::ONE, dumps::restore),
    data(Generic, "object", -2, READ, SECOND, inspection::object),
    node(Generic, "keys", 2, READ, NodeCommand::Keys),
    node(Generic, "scan", -2, READ, NodeCommand::Scan),
    node(Generic, "randomkey", 1, READ, NodeCommand::RandomKey),
    data(Hash, "hget", 3, READ_FAST, Keys::ONE, hashes::hget),
    data(Hash, "hmget", -3, READ_FAST, Keys::ONE, hashes::hmget),
    data(Hash, "hgetall", 2, READ, Keys::ONE, hashes::hgetall),
    data(Hash, "hkeys", 2, READ, Keys::ONE, hashes::hkeys),
    data(Hash, "hvals", 2, READ, Keys::ONE, hashes::hvals),
    data(Hash, "hlen", 2, READ_FAST, Keys::ONE, hashes::hlen),
    data(Hash, "hexists", 3, READ_FAST, Keys::ONE, hashes::hexists),
    data(Hash, "hstrlen", 3, READ_FAST, Keys::ONE, hashes::hstrlen),
    data(Hash, "hrandfield", -2, READ, Keys::ONE, sampling::hrandfield),
    data(Hash, "hscan", -3, READ, Keys::ONE, hashes::hscan),
    data(Hash, "hset", -4, GROW_FAST, Keys::ONE, hashes::hset),
    data(Hash, "hmset", -4, GROW_FAST, Keys::ONE, hashes::hmset),
    data(Hash, "hsetnx", 4, GROW_FAST, Keys::ONE, hashes::hsetnx),
    data(Hash, "hincrby", 4, GROW_FAST, Keys::ONE, hashes::hincrby),
    data(Hash, "hincrbyfloat", 4, GROW_FAST, Keys::ONE, hashes::hincrbyfloat),
    data(Hash, "hdel", -3, WRITE_FAST, Keys::ONE, hashes::hdel),
    data(Set, "sadd", -3, GROW_FAST, Keys::ONE, sets::sadd),
    data(Set, "srem", -3, WRITE_FAST, Keys::ONE, sets::srem),
    data(Set, "smove", 4, WRITE_FAST, Keys::TWO, sets::smove),
    data(Set, "spop", -2, WRITE_FAST, Keys::ONE, sets::spop),
    data(Set, "scard", 2, READ_FAST, Keys::ONE, sets::scard),
    data(Set, "sismember", 3, READ_FAST, Keys::ONE, sets::sismember),
    data(Set, "smismember", -3, READ_FAST, Keys::ONE, sets::smismember),
    data(Set, "smembers", 2, READ, Keys::ONE, sets::smembers),
    data(Set, "srandmember", -2, READ, Keys::ONE, sampling::srandmember),
    data(Set, "sscan", -3, READ, Keys::ONE, sets::sscan),
    data(Set, "sinter", -2, READ, Keys::ALL, sets::sinter),
    data(Set, "sunion", -2, READ, Keys::ALL, sets::sunion),
    data(Set, "sdiff", -2, READ, Keys::ALL, sets::sdiff),
    data(Set, "sintercard", -3, READ, COUNTED, sets::sintercard),
    data(Set, "sinterstore", -3, GROW, Keys::ALL, sets::sinterstore),
    data(Set, "sunionstore", -3, GROW, Keys::ALL, sets::sunionstore),
    data(Set, "sdiffstore", -3, GROW, Keys::ALL, sets::sdiffstore),
    data(SortedSet, "zadd", -4, GROW_FAST, Keys::ONE, sorted_sets::zadd),
    data(SortedSet, "zincrby", 4, GROW_FAST, Keys::ONE, sorted_sets::zincrby),
    data(SortedSet, "zrem", -3, WRITE_FAST, Keys::ONE, sorted_sets::zrem),
    data(SortedSet, "zcard", 2, READ_FAST, Keys::ONE, sorted_sets::zcard),
    data(SortedSet, "zscore", 3, READ_FAST, Keys::ONE, sorted_sets::zscore),
    data(SortedSet, "zmscore", -3, READ_FAST, Keys::ONE, sorted_sets::zmscore),
    data(SortedSet, "zrank", -3, READ_FAST, Keys::ONE, sorted_sets::zrank),
    data(SortedSet, "zrevrank", -3, READ_FAST, Keys::ONE, sorted_sets::zrevrank),
    data(SortedSet, "zpopmin", -2, WRITE_FAST, Keys::ONE, sorted_sets::zpopmin),
    data(SortedSet, "zpopmax", -2, WRITE_FAST, Keys::ONE, sorted_sets::zpopmax),
    data(SortedSet, "zmpop", -4, WRITE, COUNTED, sorted_sets::zmpop),
    data(SortedSet, "zrandmember", -2, READ, Keys::ONE, sampling::zrandmember),
    data(SortedSet, "zscan", -3, READ, Keys::ONE, sorted_sets::zscan),
    data(SortedSet, "zrange", -4, READ, Keys::ONE, sorted_set_ranges::zrange),
    data(SortedSet, "zrevrange", -4, READ, Keys::ONE, sorted_set_ranges::zrevrange),
    data(SortedSet, "zrangebyscore", -4, READ, Keys::ONE, sorted_set_ranges::zrangebyscore),
    data(SortedSet, "zrevrangebyscore", -4, READ, Keys::ONE, sorted_set_ranges::zrevrangebyscore),
    data(SortedSet, "zrangebylex", -4, READ, Keys::ONE, sorted_set_ranges::zrangebylex),
    data(SortedSet, "zrevrangebylex", -4, READ, Keys::ONE, sorted_set_ranges::zrevrangebylex),
    data(SortedSet, "zrangestore", -5, GROW, Keys::TWO, sorted_set_ranges::zrangestore),
    data(SortedSet, "zcount", 4, READ_FAST, Keys::ONE, sorted_set_ranges::zcount),
    data(SortedSet, "zlexcount", 4, READ_FAST, Keys::ONE, sorted_set_ranges::zlexcount),
    data(SortedSet, "zremrangebyrank", 4, WRITE, Keys::ONE, sorted_set_ranges::zremrangebyrank),
    data(SortedSet, "zremrangebyscore", 4, WRITE, Keys::ONE, sorted_set_ranges::zremrangebyscore),
    data(SortedSet, "zremrangebylex", 4, WRITE, Keys::ONE, sorted_set_ranges::zremrangebylex),
    data(SortedSet, "zunion", -3, READ, COUNTED, sorted_set_algebra::zunion),
    data(SortedSet, "zinter", -3, READ, COUNTED, sorted_set_algebra::zinter),
    data(SortedSet, "zdiff", -3, READ, COUNTED, sorted_set_algebra::zdiff),
    data(SortedSet, "zintercard", -3, READ, COUNTED, sorted_set_algebra::zintercard),
    data(SortedSet, "zunionstore", -4, GROW, FIRST_AND_COUNTED, sorted_set_algebra::zunionstore),
    data(SortedSet, "zinterstore", -4, GROW, FIRST_AND_COUNTED, sorted_set_algebra::zinterstore),
    data(SortedSet, "zdiffstore", -4, GROW, FIRST_AND_COUNTED, sorted_set_algebra::zdiffstore),
    data(List, "lpush", -3, GROW_FAST, Keys::ONE, lists::lpush),
    data(List, "rpush", -3, GROW_FAST, Keys::ONE, lists::rpush),
    data(List, "lpushx", -3, GROW_FAST, Keys::ONE, lists::lpushx),
    data(List, "rpushx", -3, GROW_FAST, Keys::ONE, lists::rpushx),
    data(List, "lpop", -2, WRITE_FAST, Keys::ONE, lists::lpop),
    data(List, "rpop", -2, WRITE_FAST, Keys::ONE, lists::rpop),
    data(List, "lmpop", -4, WRITE, COUNTED, lists::lmpop),
    data(List, "lmove", 5, GROW, Keys::TWO, lists::lmove),
    data(List, "rpoplpush", 3, GROW, Keys::TWO, lists::rpoplpush),
    data(List, "llen", 2, READ_FAST, Keys::ONE, lists::llen),
    data(List, "lindex", 3, READ, Keys::ONE, lists::lindex),
    data(List, "lrange", 4, READ, Keys::ONE, lists::lrange),
    data(List, "lpos", -3, READ, Keys::ONE, lists::lpos),
    data(List, "lset", 4, GROW, Keys::ONE, lists::lset),
    data(List, "linsert", 5, GROW, Keys::ONE, lists::linsert),
    data(List, "lrem", 4, WRITE, Keys::ONE, lists::lrem),
    data(List, "ltrim", 4, WRITE, Keys::ONE, lists::ltrim),
    node(Transactions, "multi", 1, FAST, NodeCommand::Multi),
    node(Transactions, "exec", 1, SLOW, NodeCommand::Exec),
    node(Transactions, "discard", 1, FAST, NodeCommand::Discard),
    Command::new(Transactions, "watch", -2, FAST, Keys::ALL, Action::Node(NodeCommand::Watch)),
    node(Transactions, "unwatch", 1, FAST, NodeCommand::Unwatch),
    script("eval", WRITE, false),
    script("evalsha", WRITE, true),
    script("eval_ro", READ, false),
    script("evalsha_ro", READ, true),
    node(Scripting, "script", -2, SLOW, NodeCommand::Script),
    node(PubSub, "subscribe", -2, NO_MULTI, NodeCommand::Subscribe(Channel)),
    node(PubSub, "psubscribe", -2, NO_MULTI, NodeCommand::Subscribe(Pattern)),
    node(PubSub, "ssubscribe", -2, NO_MULTI, NodeCommand::Subscribe(ShardChannel)),
    node(PubSub, "unsubscribe", -1, NO_MULTI, NodeCommand::Unsubscribe(Channel)),
    node(PubSub, "punsubscribe", -1, NO_MULTI, NodeCommand::Unsubscribe(Pattern)),
    node(PubSub, "sunsubscribe", -1, NO_MULTI, NodeCommand::Unsubscribe(ShardChannel)),
    node(PubSub, "publish", 3, FAST, NodeCommand::Publish),
    node(PubSub, "spublish", 3, FAST, NodeCommand::ShardPublish),
    node(PubSub, "pubsub", -2, SLOW, NodeCommand::PubSub),
    node(Connection, "ping", -1, FAST, NodeCommand::Ping),
    node(Connection, "echo", 2, FAST, NodeCommand::Echo),
    node(Connection, "quit", -1, LOGIN, NodeCommand::Quit),
    node(Connection, "reset", 1, LOGIN, NodeCommand::Reset),
    node(Connection, "hello", -1, LOGIN.union(NO_MULTI), NodeCommand::Hello),
    node(Connection, "auth", -2, LOGIN, NodeCommand::Auth),
    node(Connection, "select", 2, FAST, NodeCommand::Select),
    node(Connection, "client", -2, SLOW, NodeCommand::Client),
    node(Connection, "wait", 3, SLOW, NodeCommand::Wait),
    node(Server, "slowlog", -2, SLOW, NodeCommand::SlowLog),
    node(Server, "command", -1, SLOW, NodeCommand::Command),
    node(Server, "config", -2, SLOW, NodeCommand::Config),
    node(Server, "info", -1, SLOW, NodeCommand::Info),
    node(Server, "time", 1, FAST, NodeCommand::Time),
    node(Server, "dbsize", 1, READ_FAST, NodeCommand::DbSize),
    node(Server, "flushdb", -1, WRITE, NodeCommand::FlushDb),
    node(Server, "flushall", -1, WRITE, NodeCommand::FlushAll),
    data(Server, "memory", -2, READ, SECOND, inspection::memory),
    node(Cluster, "cluster", -2, SLOW, NodeCommand::Cluster),
    node(Cluster, "readonly", 1, FAST, NodeCommand::ReadOnly),
    node(Cluster, "readwrite", 1, FAST, NodeCommand::ReadWrite),
    node(Cluster, "asking", 1, FAST, NodeCommand::Asking),
    keyed("epsilon.get", -2, READ_FAST, Action::Node(NodeCommand::Read)),
    Command::new(
        Epsilon,
        "epsilon.mget",
        -2,
        READ_FAST.union(NO_MULTI),
        Keys::ALL,
        Action::Node(NodeCommand::ReadMany),
    ),
    data(Epsilon, "epsilon.set", -3, GROW.union(BLIND), Keys::ONE, versioned::set),
    data(Epsilon, "epsilon.del", -2, WRITE_FAST, Keys::ONE, versioned::del),
    keyed("epsilon.lease", -2, WRITE_FAST, Action::Cache(CacheCommand::Lease)),
    data(Epsilon, "epsilon.release", 3, WRITE_FAST.union(BLIND), Keys::ONE, versioned::release),
    keyed("epsilon.load", 2, READ_FAST.union(BLIND), Action::Cache(CacheCommand::Load)),
    keyed("epsilon.explain", 2, READ_FAST, Action::Node(NodeCommand::Explain)),
    node(Epsilon, "epsilon.peek", 2, READ_FAST, NodeCommand::Peek),
    node(Epsilon, "epsilon.keys", -1, READ.union(NO_MULTI), NodeCommand::List),
    node(Epsilon, "epsilon.invalidate", -2, WRITE.union(NO_MULTI), NodeCommand::Invalidate),
    node(Epsilon, "epsilon.hotkeys", -1, READ.union(NO_MULTI), NodeCommand::HotKeys),
    node(Epsilon, "epsilon.stats", 1, NO_MULTI, NodeCommand::Stats),
    node(Epsilon, "epsilon.health", 1, NO_MULTI, NodeCommand::Health),
    node(Epsilon, "epsilon.warm", -2, NO_MULTI, NodeCommand::Warm),
    node(Epsilon, "epsilon.correlate", 2, FAST, NodeCommand::Correlate),
];
