//! Distinct members, ordered by score and then by their bytes.

use std::ops::Range;

use crate::ranking::{Place, Ranking};
use crate::table::Table;

#[derive(Clone, Debug, Default)]
pub struct SortedSet {
    table: Table<f64>,
    ranking: Ranking<Ranked>,
}

/// The score is repeated here so that a search goes to the table only to break a tie.
#[derive(Clone, Copy, Debug, Default)]
struct Ranked {
    score: f64,
    position: usize,
}

impl PartialEq for SortedSet {
    fn eq(&self, other: &Self) -> bool {
        self.table == other.table
    }
}

impl SortedSet {
    pub fn len(&self) -> usize {
        self.table.members().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.table.members().get(member).copied()
    }

    /// How many members sort before this one.
    pub fn rank(&self, member: &[u8]) -> Option<usize> {
        Some(self.ranking.rank(self.place(member, self.score(member)?)))
    }

    /// How many members have a score that is `before`, which must hold for the lowest scores and no others.
    pub fn count_scores(&self, before: impl Fn(f64) -> bool) -> usize {
        self.ranking.rank(self.ranking.search(|ranked| before(ranked.score)))
    }

    /// How many members are `before`, which must hold for the lowest members and no others.
    pub fn count_members(&self, before: impl Fn(&[u8]) -> bool) -> usize {
        self.ranking.rank(self.ranking.search(|ranked| before(self.at(ranked.position).0)))
    }

    /// The members that have these ranks, with their scores.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (&[u8], f64)> {
        self.ranking.range(ranks).map(|ranked| self.at(ranked.position))
    }

    /// The member and score at a position below `len`. A position is not a rank, and never rises.
    pub fn at(&self, position: usize) -> (&[u8], f64) {
        let (member, score) = self.table.members().get_index(position).expect("the position is below the length");
        (member, *score)
    }

    /// Members and scores, by position.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], f64)> {
        self.table.members().iter().map(|(member, score)| (&**member, *score))
    }

    fn place(&self, member: &[u8], score: f64) -> Place {
        self.ranking.search(|other| other.score < score || (other.score == score && self.at(other.position).0 < member))
    }

    pub(crate) fn set_scores(&mut self, scores: &[(&[u8], f64)]) {
        for &(member, score) in scores {
            // Negative zero sorts as zero, and Redis gives it back as zero.
            let score = if score == 0.0 { 0.0 } else { score };
            let (position, former) = self.table.insert(member, score);
            if let Some(former) = former {
                self.ranking.remove(self.place(member, former));
            }
            self.ranking.insert(self.place(member, score), Ranked { score, position });
        }
    }

    pub(crate) fn remove(&mut self, members: &[&[u8]]) {
        for &member in members {
            if let Some(position) = self.table.members().get_index_of(member) {
                self.remove_at(position);
            }
        }
    }

    pub(crate) fn remove_ranks(&mut self, ranks: Range<usize>) {
        let mut positions: Vec<usize> = self.ranking.range(ranks).map(|ranked| ranked.position).collect();
        // Highest first, so that no removal moves a member which is still to go.
        positions.sort_unstable();
        positions.into_iter().rev().for_each(|position| self.remove_at(position));
    }

    fn remove_at(&mut self, position: usize) {
        let (member, score) = self.at(position);
        self.ranking.remove(self.place(member, score));
        let last = self.len() - 1;
        if position == last {
            self.table.swap_remove(position);
            return;
        }
        let (moved, score) = self.at(last);
        let place = self.place(moved, score);
        self.table.swap_remove(position);
        self.ranking.replace(place, Ranked { score, position });
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.table.heap_bytes() + self.ranking.heap_bytes()
    }
}
