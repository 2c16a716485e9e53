//! The store as replication sees it: roles, effects to apply, and full copies.

use epsilon_control::PartitionId;
use epsilon_replication::{Copies, Cursor, Holding, append_record};
use epsilon_values::Change;

use crate::Store;
use crate::departures::Departure;
use crate::effect::{self, Action, Effect};
use crate::fences::Unheard;
use crate::form::Form;

impl Store {
    #[inline]
    pub fn holding(&self, partition: PartitionId) -> Holding {
        self.partition(partition).holding
    }
}

impl Copies for Store {
    fn set_holding(&mut self, partition: PartitionId, holding: Holding) {
        let index = self.layout.index_of(partition);
        if holding == Holding::Primary {
            self.count_as_led(index, true);
        }
        let partition = &mut self.partitions[index];
        match (std::mem::replace(&mut partition.holding, holding), holding) {
            (before, after) if before == after => return,
            (Holding::Replica { rank: before }, Holding::Replica { rank }) if rank < before => {
                partition.wants_fill |= partition.partial;
                return;
            }
            (_, Holding::Primary) => (partition.partial, partition.wants_fill) = (false, false),
            (Holding::Primary, _) => partition.groups = Default::default(),
            _ => {}
        }
        partition.begin_review();
    }

    fn clear(&mut self, partition: PartitionId) {
        let index = self.layout.index_of(partition);
        self.discard(index);
        (self.partitions[index].partial, self.partitions[index].wants_fill) = (false, false);
    }

    /// Whatever cannot be applied removes the key: a copy may lack a key, but never holds a wrong one.
    fn apply(&mut self, partition: PartitionId, effect: &[u8]) {
        if let Some(members) = effect::ungroup(effect) {
            return members.for_each(|member| self.apply(partition, member));
        }
        let index = self.layout.index_of(partition);
        if let Some((id, selector)) = effect::as_fence(effect) {
            return self.put_up_fence(index, id, Some(&selector));
        }
        let Some(Effect { database, key, action }) = Effect::decode(effect) else {
            (self.partitions[index].partial, self.partitions[index].wants_fill) = (true, true);
            return self.discard(index);
        };
        let key = self.key(self.layout.place_in(partition, key), database, key);
        self.sweep_place(key.place, &mut Unheard);
        let existing = self.find(&key);
        let is_edit = matches!(action, Action::Patch { .. } | Action::Change(_));
        let applied = match action {
            Action::Flush => return self.flush_at(index, database),
            Action::Remove => None,
            Action::Put { .. } if !self.keeps(index, key.class) => {
                self.partitions[index].partial = true;
                None
            }
            Action::Put { lifetime, written_ms, notes, shape, value } => {
                let written_ms = written_ms.unwrap_or(self.now_ms);
                shape.decode(value).map(|value| _ = self.write(&key, existing, value, notes, lifetime, written_ms))
            }
            Action::Retime(lifetime) => existing.map(|spot| self.alter(spot, |entry| lifetime.apply(entry))),
            Action::Patch { offset, bytes } => existing.and_then(|spot| self.patch_at(spot, offset, bytes)),
            Action::Change(encoded) => existing.and_then(|spot| {
                let change = Change::decode(encoded).ok()?;
                match self.entry(spot).form() {
                    Form::Away => self.change_away(spot, &change),
                    _ => self.change_at(spot, &change).filter(|&members| members > 0).map(drop),
                }
            }),
        };
        if let (None, Some(spot)) = (applied, existing) {
            // Its policy has lost L3, so the primary no longer sends a string whole.
            self.partitions[index].wants_fill |= is_edit && self.entry(spot).form() == Form::Away;
            self.departures.note(key.place, Departure::Unknown);
            self.take(spot);
        }
    }

    fn export(
        &mut self,
        partition: PartitionId,
        cursor: Cursor,
        max_bytes: usize,
        out: &mut Vec<u8>,
    ) -> Option<Cursor> {
        let first = u32::try_from(cursor).ok()?;
        if self.books.stub_bytes > 0 {
            self.fetch_ahead(self.layout.index_of(partition), first);
        }
        let (table, end) = (&self.partition(partition).table, out.len().saturating_add(max_bytes.max(1)));
        let is_away =
            |hash| self.books.stub_bytes > 0 && table.find(hash, |entry| entry.form() == Form::Away).is_some();
        let mut ahead = table.from(first).skip(8);
        let mut last_hash = None;
        for (_, hash, entry) in table.from(first) {
            if last_hash != Some(hash) && (out.len() >= end || is_away(hash)) {
                return Some(last_hash.map_or(cursor, |_| hash.into()));
            }
            ahead.next().inspect(|(.., entry)| entry.prefetch());
            last_hash = Some(hash);
            if !self.partition(partition).fences.bars(hash, entry) {
                append_record(out, |out| effect::put(entry, out));
            }
        }
        None
    }

    fn take_wants_fill(&mut self, partition: PartitionId) -> bool {
        let partition = &mut self.partitions[self.layout.index_of(partition)];
        partition.partial &= !partition.wants_fill;
        std::mem::take(&mut partition.wants_fill)
    }
}
