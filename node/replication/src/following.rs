//! A partition on a node that holds a copy of it.

use epsilon_control::{Epoch, NodeId, PartitionId};

use crate::log::effects;
use crate::outbox::Outbox;
use crate::wire::{Body, Round};
use crate::{Copies, Cursor, Letter, Position};

pub(crate) struct Following {
    partition: PartitionId,
    pub position: Position,
    /// Set while a copy is arriving: the keys from here on may be missing.
    pub copying: Option<Cursor>,
    /// The round that it last answered a probe for. Records from any other are ignored.
    pub source: Option<Source>,
    /// How long an heir has waited for its predecessor to yield.
    pub claimed_ms: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Source {
    pub node: NodeId,
    pub term: Epoch,
    pub round: Round,
}

impl Following {
    pub fn new(partition: PartitionId, position: Position) -> Self {
        Self { partition, position, copying: None, source: None, claimed_ms: 0 }
    }

    pub fn on_probe(&mut self, source: Source, outbox: &mut Outbox) {
        self.source = Some(source);
        self.answer(source, outbox);
    }

    pub fn on_data(&mut self, source: Source, body: Body, copies: &mut impl Copies, outbox: &mut Outbox) {
        if self.source != Some(source) {
            return;
        }
        match body {
            Body::Reset(position) => {
                copies.clear(self.partition);
                (self.position, self.copying) = (position, Some(0));
            }
            Body::Append { offset, records } if offset == self.position.offset => {
                self.apply(records, copies);
                self.position = Position { term: source.term, offset: offset + records.len() as u64 };
            }
            Body::Chunk { next, records } => {
                self.apply(records, copies);
                self.copying = next;
            }
            _ => return self.start_over(outbox),
        }
        self.answer(source, outbox);
    }

    /// Fetches the keys that a policy's lower factor kept from this copy. It is a copy like any other, but nothing is
    /// dropped first, so an in-sync copy stays one throughout.
    pub fn fill_if_wanted(&mut self, copies: &mut impl Copies, outbox: &mut Outbox) {
        if copies.take_wants_fill(self.partition) {
            self.copying = Some(0);
            self.start_over(outbox);
        }
    }

    /// Asks `node` to probe, in case its probe came before the map that made it welcome.
    pub fn invite(&self, node: NodeId, term: Epoch, outbox: &mut Outbox) {
        if self.source.is_none_or(|source| source.term < term) {
            outbox.send(node, Letter { partition: self.partition, term, round: 0, body: Body::Resync });
        }
    }

    fn start_over(&mut self, outbox: &mut Outbox) {
        if let Some(source) = self.source.take() {
            self.invite(source.node, source.term, outbox);
        }
    }

    fn apply(&self, records: &[u8], copies: &mut impl Copies) {
        for effect in effects(records).filter(|effect| !effect.is_empty()) {
            copies.apply(self.partition, effect);
        }
    }

    fn answer(&self, source: Source, outbox: &mut Outbox) {
        let body = Body::Standing { position: self.position, copying: self.copying };
        outbox.send(source.node, Letter { partition: self.partition, term: source.term, round: source.round, body });
    }
}
