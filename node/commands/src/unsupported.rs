//! What Redis has and Epsilon leaves out on purpose.

/// A family of Redis commands that get an error saying so.
#[derive(Debug, PartialEq, Eq)]
pub struct Unsupported {
    /// Completes "Epsilon is a cache, and has no".
    pub feature: &'static str,
    names: &'static str,
}

pub static UNSUPPORTED: &[Unsupported] = &[
    Unsupported {
        feature: "streams",
        names: "xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange \
                xsetid xtrim",
    },
    Unsupported {
        feature: "geospatial indexes",
        names: "geoadd geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch \
                geosearchstore",
    },
    Unsupported { feature: "HyperLogLog", names: "pfadd pfcount pfdebug pfmerge pfselftest" },
    Unsupported { feature: "blocking pops", names: "blmove blmpop blpop brpop brpoplpush bzmpop bzpopmax bzpopmin" },
    Unsupported { feature: "functions", names: "fcall fcall_ro function" },
    Unsupported { feature: "modules", names: "module" },
    Unsupported { feature: "snapshots or append-only file", names: "bgrewriteaof bgsave lastsave save waitaof" },
    Unsupported {
        feature: "manual replication or placement",
        names: "failover migrate psync replconf replicaof slaveof swapdb sync",
    },
];

impl Unsupported {
    /// In lower case.
    pub fn command_names(&self) -> impl Iterator<Item = &'static str> {
        self.names.split(' ')
    }

    pub(crate) fn find(name: &[u8]) -> Option<&'static Self> {
        UNSUPPORTED
            .iter()
            .find(|family| family.command_names().any(|known| name.eq_ignore_ascii_case(known.as_bytes())))
    }
}
