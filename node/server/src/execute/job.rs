//! A command on its way to its keys, and the header that goes with it to another node.
//!
//! ```text
//! header: database u8 | partition u16 | reader u16 | quiet client u64 | tenant u64 | no touch u8
//! ```
//!
//! Integers are little-endian. A header may end after any field from the partition on, and may have more fields.

use bytes::{Buf, BufMut};
use epsilon_commands::{Command, CommandError, Durability, Flags, Group, INTERNAL, Keys, WriteOptions, resolve};
use epsilon_control::PartitionId;
use epsilon_resp::Request;
use epsilon_store::{Layout, Place};

use crate::accounts::Tenant;
use crate::bus::Ordinal;

const NONE: u16 = u16::MAX;

/// One command, with all that it takes to run it on any node.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub command: &'static Command,
    pub request: Request<'a>,
    pub database: u8,
    /// Set for a command that has no keys and is run once for each partition.
    pub partition: Option<PartitionId>,
    pub asker: Asker,
}

/// What a key's owner must know of the client behind a job.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Asker {
    /// The node to tell when one of the job's keys next changes.
    pub reader: Option<Ordinal>,
    /// The client that is not to hear of the job's own changes, or 0.
    pub quiet_client: u64,
    pub tenant: Tenant,
    /// `CLIENT NO-TOUCH` is on.
    pub no_touch: bool,
}

impl<'a> Job<'a> {
    pub const SHORT_HEADER_BYTES: usize = 3;
    pub const HEADER_BYTES: usize = 22;

    #[inline]
    pub fn new(command: &'static Command, request: Request<'a>, database: u8) -> Self {
        Self { command, request, database, partition: None, asker: Asker::default() }
    }

    #[inline]
    pub fn writes(&self) -> bool {
        self.command.flags.contains(Flags::WRITE)
    }

    /// Whether its reads count as uses of their keys.
    #[inline]
    pub fn touches(&self) -> bool {
        !self.asker.no_touch || self.command.name == "touch"
    }

    /// Whether it is a write with no keys, and so to whole partitions.
    #[inline]
    pub fn writes_partitions(&self) -> bool {
        matches!(self.command.keys, Keys::None) && self.writes()
    }

    #[inline]
    pub fn durability(&self) -> Durability {
        if self.command.group != Group::Epsilon || self.command.name != "epsilon.set" {
            return Durability::Memory;
        }
        WriteOptions::parse(self.request).map_or(Durability::Memory, |options| options.durability)
    }

    /// Whether it may use keys that it does not declare, and so must keep its place among all of a client's jobs.
    #[inline]
    pub fn is_script(&self) -> bool {
        matches!(self.command.keys, Keys::Script)
    }

    /// Appends the place of each of its keys, or of its partition.
    #[inline]
    pub fn locate(&self, layout: Layout, places: &mut Vec<Place>) {
        match self.partition {
            Some(partition) => places.push(Place::start_of(partition)),
            None => {
                places.extend(self.command.key_positions(self.request).map(|at| layout.place(self.request.arg(at))))
            }
        }
    }

    #[inline]
    pub fn header(&self) -> [u8; Job::HEADER_BYTES] {
        let mut header = [0; Job::HEADER_BYTES];
        let mut out = &mut header[..];
        out.put_u8(self.database);
        out.put_u16_le(self.partition.unwrap_or(NONE));
        out.put_u16_le(self.asker.reader.unwrap_or(NONE));
        out.put_u64_le(self.asker.quiet_client);
        out.put_u64_le(self.asker.tenant);
        out.put_u8(self.asker.no_touch.into());
        header
    }

    /// A job that another node sent. It fails if that node runs a later release.
    #[inline]
    pub fn decode(mut header: &[u8], request: Request<'a>, layout: Layout) -> Result<Self, CommandError> {
        let command = resolve(request).or_else(|error| INTERNAL.resolve(request).ok_or(error))?;
        let database = header.try_get_u8().unwrap_or(0) & 0xf;
        let mut optional = || header.try_get_u16_le().ok().filter(|&number| number != NONE);
        let (partition, reader) = (optional(), optional());
        if partition >= Some(layout.partitioning.count()) {
            return Err(CommandError::Invalid("there is no such partition"));
        }
        let [quiet_client, tenant] = [(); 2].map(|()| header.try_get_u64_le().unwrap_or(0));
        let asker = Asker { reader, quiet_client, tenant, no_touch: header.first() == Some(&1) };
        Ok(Self { command, request, database, partition, asker })
    }
}
