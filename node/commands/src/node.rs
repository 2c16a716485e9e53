//! The commands that the server runs itself.

/// A command about the connection, the node or the whole cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeCommand {
    Ping,
    Echo,
    Quit,
    Reset,
    Hello,
    Auth,
    Select,
    Client,
    Command,
    Config,
    Info,
    Time,
    DbSize,
    FlushDb,
    FlushAll,
    Keys,
    Scan,
    RandomKey,
    Cluster,
    ReadOnly,
    ReadWrite,
    Asking,
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    /// `EVAL` and its kin. Unlike the others here, it runs on the node that has its keys.
    Eval {
        by_digest: bool,
    },
    Script,
    Subscribe(Subscription),
    Unsubscribe(Subscription),
    Publish,
    ShardPublish,
    PubSub,
    Wait,
    SlowLog,
    /// `EPSILON.PEEK key`: looks at this node's own copy of a key, so it is never routed.
    Peek,
}

/// What a subscriber names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subscription {
    Channel,
    Pattern,
    ShardChannel,
}
