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
    /// `EPSILON.GET`.
    Read,
    /// `EPSILON.MGET`.
    ReadMany,
    Explain,
    /// `EPSILON.KEYS`.
    List,
    Invalidate,
    /// One partition's part in an invalidation, and the question whether its sweep has ended.
    Fence,
    Swept,
    HotKeys,
    Stats,
    Health,
    Warm,
    /// One node's part in `HotKeys`, `Stats` or `Warm`.
    Survey,
    Correlate,
}

/// A command about one key that may have to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheCommand {
    /// The owner's part in `EPSILON.GET` and `EPSILON.EXPLAIN`.
    Examine,
    Lease,
    Load,
}

/// What a subscriber names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subscription {
    Channel,
    Pattern,
    ShardChannel,
}
