//! One partition's role on this node, and how maps and hand-offs change it.

use epsilon_control::report::{Signal, SignalKind, StoredCopy};
use epsilon_control::{Assignment, Epoch, MemberState, NodeId, PartitionId, PartitionMap, Predecessor};

use crate::following::{Following, Source};
use crate::leading::{Claim, Leading};
use crate::outbox::Outbox;
use crate::wire::Body;
use crate::{Access, Copies, Holding, Letter, Position};

/// An heir waits this many times longer than a primary before it complains. When the two cannot reach each other, the
/// predecessor's complaint then comes first, and that one undoes the hand-off without losing a write.
const HEIR_PATIENCE: u64 = 3;

pub(crate) struct Partition {
    pub id: PartitionId,
    me: NodeId,
    pub role: Role,
    assignment: Assignment,
    /// Terms below this are refused.
    fence: Epoch,
    /// The node that this one yielded to, and its term. The map that names it may not have arrived yet.
    yielded: Option<(NodeId, Epoch)>,
    /// What was committed when this node last stopped leading, for the writes that are still asking.
    pub last_committed: Position,
    /// The data is what the node found on its volume. It is served only if the operator has nothing newer.
    pub dormant: Option<StoredCopy>,
}

pub(crate) enum Role {
    Outside,
    Following(Following),
    Leading(Leading),
}

/// What a partition acts on besides itself.
pub(crate) struct Surroundings<'a, C> {
    pub copies: &'a mut C,
    pub outbox: &'a mut Outbox,
    pub patience_ms: u64,
}

impl Partition {
    pub fn new(id: PartitionId, me: NodeId) -> Self {
        Self {
            id,
            me,
            role: Role::Outside,
            assignment: Assignment::default(),
            fence: 0,
            yielded: None,
            last_committed: Position::default(),
            dormant: None,
        }
    }

    #[inline]
    pub fn access(&self) -> Access {
        if let Role::Leading(leading) = &self.role {
            return if leading.claim.is_none() { Access::Lead } else { Access::Hold };
        }
        let heir = self.yielded.filter(|&(_, term)| term > self.assignment.term).map(|(heir, _)| heir);
        heir.or(self.assignment.primary).filter(|&node| node != self.me).map_or(Access::Hold, Access::Elsewhere)
    }

    pub fn leading(&self) -> Option<&Leading> {
        if let Role::Leading(leading) = &self.role { Some(leading) } else { None }
    }

    pub fn log_bytes(&self) -> usize {
        self.leading().map_or(0, |leading| leading.log.kept_bytes())
    }

    pub fn on_map(&mut self, map: &PartitionMap, around: &mut Surroundings<impl Copies>) {
        let assignment = &map.partitions[usize::from(self.id)];
        if self.dormant.is_some() {
            self.settle_dormant(map, assignment, around.copies);
        }
        if assignment.revision > self.assignment.revision {
            self.reassign(assignment, around);
        }
        if let Role::Leading(leading) = &mut self.role {
            leading.note_absences(map);
        }
    }

    /// A dormant copy is kept for as long as it might be the last, and no longer.
    fn settle_dormant(&mut self, map: &PartitionMap, assignment: &Assignment, copies: &mut impl Copies) {
        let is_ready = |node| map.member(node).is_some_and(|member| member.state == MemberState::Ready);
        // While the map counts on this pod's earlier process, nobody has seen the primary outlive it.
        let counted_on = assignment.synced_copies().any(|node| node.ordinal == self.me.ordinal);
        let safe_elsewhere = is_ready(self.me)
            && assignment.primary.is_some_and(is_ready)
            && assignment.joining.is_empty()
            && !counted_on;
        if assignment.restored && assignment.primary == Some(self.me) {
            self.dormant = None;
        } else if assignment.has_copy_on(self.me) || safe_elsewhere {
            self.dormant = None;
            copies.clear(self.id);
        }
    }

    /// What the data amounts to, if it is a whole copy.
    pub fn whole_copy(&self) -> Option<StoredCopy> {
        let Position { term, offset } = match &self.role {
            Role::Outside => return self.dormant,
            Role::Following(following) => following.copying.is_none().then_some(following.position)?,
            // Its own term even before its first write: that tells it from the primary that it replaced.
            Role::Leading(leading) => Position { term: leading.term, offset: leading.log.end() },
        };
        Some(StoredCopy { partition: self.id, started: self.assignment.started, term, offset })
    }

    fn reassign(&mut self, assignment: &Assignment, around: &mut Surroundings<impl Copies>) {
        let restarted = assignment.started != self.assignment.started;
        self.assignment = assignment.clone();
        if restarted {
            // After a lost map, the start that counts may be an earlier one, with earlier terms.
            (self.fence, self.yielded) = (0, None);
        }
        self.fence = self.fence.max(assignment.predecessor.map_or(assignment.term, |from| from.term));
        let holds = assignment.has_copy_on(self.me);
        if (restarted || !holds) && !matches!(self.role, Role::Outside) {
            self.become_role(Role::Outside);
            around.copies.set_holding(self.id, Holding::Nothing);
            around.copies.clear(self.id);
        }
        if !holds {
            return;
        }
        match self.term_to_lead() {
            Some(term) => self.lead(term, around),
            None => self.follow(around),
        }
        self.yield_if_ready(around);
    }

    /// The term in which the map lets this node lead without asking anybody.
    fn term_to_lead(&self) -> Option<Epoch> {
        let Assignment { primary, term, predecessor, .. } = self.assignment;
        let took_over = self.leads_in(term);
        let granted = match predecessor {
            Some(from) if from.node == self.me => Some(from.term),
            Some(_) if !took_over => None,
            _ => (primary == Some(self.me)).then_some(term),
        };
        granted.filter(|&term| term >= self.fence)
    }

    fn lead(&mut self, term: Epoch, around: &mut Surroundings<impl Copies>) {
        if !self.leads_in(term) {
            self.fence = term;
            self.become_role(Role::Leading(Leading::new(self.id, term, self.position())));
            around.copies.set_holding(self.id, Holding::Primary);
        }
        if let Role::Leading(leading) = &mut self.role {
            leading.assign(self.me, &self.assignment, around.outbox);
        }
    }

    fn follow(&mut self, around: &mut Surroundings<impl Copies>) {
        if !matches!(self.role, Role::Following(_)) {
            self.become_role(Role::Following(Following::new(self.id, self.position())));
        }
        around.copies.set_holding(self.id, Holding::Replica { rank: self.assignment.rank_of(self.me) });
        let leaders = self.leaders();
        let Role::Following(following) = &mut self.role else { return };
        following.source = following.source.filter(|source| source.term >= self.fence);
        following.claimed_ms = 0;
        following.fill_if_wanted(around.copies, around.outbox);
        for (node, term) in leaders {
            following.invite(node, term, around.outbox);
        }
        self.claim(around.outbox);
    }

    fn leads_in(&self, term: Epoch) -> bool {
        self.leading().is_some_and(|leading| leading.term == term)
    }

    fn become_role(&mut self, role: Role) {
        if let Role::Leading(leading) = std::mem::replace(&mut self.role, role) {
            self.last_committed = Position { term: leading.term, offset: leading.committed };
        }
    }

    fn position(&self) -> Position {
        match &self.role {
            // Not empty, so no newcomer may take itself to be level with it.
            Role::Outside if self.assignment.restored && self.assignment.primary == Some(self.me) => {
                Position { term: self.assignment.term, offset: 1 }
            }
            Role::Outside => Position { term: self.assignment.started, offset: 0 },
            Role::Following(following) => following.position,
            Role::Leading(leading) => leading.position(),
        }
    }

    /// The nodes whose probes this one answers, each with its term.
    fn leaders(&self) -> impl Iterator<Item = (NodeId, Epoch)> + use<> {
        let primary = self.assignment.primary.map(|node| (node, self.assignment.term));
        let predecessor = self.assignment.predecessor.map(|from| (from.node, from.term));
        let (me, fence) = (self.me, self.fence);
        let heir = self.yielded.filter(|&heir| Some(heir) != primary);
        [primary, predecessor, heir].into_iter().flatten().filter(move |&(node, term)| node != me && term >= fence)
    }

    /// The node that has yet to yield to this one.
    fn awaited(&self) -> Option<Predecessor> {
        let is_heir = self.assignment.primary == Some(self.me) && matches!(self.role, Role::Following(_));
        self.assignment.predecessor.filter(|_| is_heir)
    }

    fn claim(&self, outbox: &mut Outbox) {
        if let Some(from) = self.awaited() {
            outbox.send(from.node, self.letter(self.assignment.term, Body::Claim { from_term: from.term }));
        }
    }

    fn yield_if_ready(&mut self, around: &mut Surroundings<impl Copies>) {
        let Role::Leading(leading) = &self.role else { return };
        let Some(&Claim { heir, term, .. }) = leading.claim.as_ref().filter(|_| leading.can_yield(around.patience_ms))
        else {
            return;
        };
        (self.fence, self.yielded) = (term, Some((heir, term)));
        self.become_role(Role::Following(Following::new(self.id, self.position())));
        around.copies.set_holding(self.id, Holding::Replica { rank: 0 });
        around.outbox.send(heir, self.letter(term, Body::Yield));
    }

    pub fn on_letter(&mut self, from: NodeId, letter: Letter, around: &mut Surroundings<impl Copies>) {
        let Letter { term, round, body, .. } = letter;
        let source = Source { node: from, term, round };
        let welcome = self.leaders().any(|leader| leader == (from, term));
        let awaited = self.awaited().is_some_and(|predecessor| predecessor.node == from);
        match (&mut self.role, body) {
            (Role::Leading(leading), Body::Standing { position, copying }) if term == leading.term => {
                leading.on_standing(from, round, position, copying, around.outbox);
            }
            (Role::Leading(leading), Body::Resync) if term == leading.term => leading.probe(from, around.outbox),
            (Role::Leading(leading), Body::Claim { from_term }) if from_term == leading.term => {
                leading.claim.get_or_insert(Claim { heir: from, term, waited_ms: 0 });
            }
            (_, Body::Claim { .. }) if self.yielded == Some((from, term)) => {
                around.outbox.send(from, self.letter(term, Body::Yield));
            }
            (Role::Following(_), Body::Yield) if awaited && term == self.assignment.term => self.lead(term, around),
            (Role::Following(following), Body::Probe) if welcome => {
                self.fence = term;
                following.on_probe(source, around.outbox);
                // An earlier claim may have come before the predecessor knew that it leads.
                self.claim(around.outbox);
            }
            (Role::Following(following), Body::Reset(_) | Body::Append { .. } | Body::Chunk { .. }) => {
                following.on_data(source, body, around.copies, around.outbox);
            }
            _ => {}
        }
        self.yield_if_ready(around);
    }

    /// A session with `peer` has opened or closed: whatever was in flight is lost.
    pub fn on_session_change(&mut self, peer: NodeId, outbox: &mut Outbox) {
        if let Role::Leading(leading) = &mut self.role {
            leading.probe(peer, outbox);
        } else if self.awaited().is_some_and(|from| from.node == peer) {
            self.claim(outbox);
        }
    }

    pub fn tick(&mut self, elapsed_ms: u64, around: &mut Surroundings<impl Copies>) {
        match &mut self.role {
            Role::Outside => {}
            Role::Following(following) => {
                following.claimed_ms += elapsed_ms;
                following.fill_if_wanted(around.copies, around.outbox);
            }
            Role::Leading(leading) => leading.tick(elapsed_ms, around.patience_ms),
        }
        self.yield_if_ready(around);
    }

    pub fn signals(&self, patience_ms: u64, signals: &mut Vec<Signal>) {
        let Assignment { revision, primary, successor, predecessor, .. } = self.assignment;
        let mut signal = |kind| signals.push(Signal { partition: self.id, revision, kind });
        match &self.role {
            Role::Outside => {}
            Role::Following(following) => {
                if successor == Some(self.me) && following.source.is_some() && following.copying.is_none() {
                    signal(SignalKind::ReadyToLead);
                }
                if let Some(from) = self.awaited().filter(|_| following.claimed_ms > HEIR_PATIENCE * patience_ms) {
                    signal(SignalKind::Lagging(from.node));
                }
            }
            Role::Leading(leading) => {
                if primary == Some(self.me) && predecessor.is_some() {
                    signal(SignalKind::TookOver);
                }
                leading.followers.iter().filter_map(|follower| follower.signal()).for_each(signal);
            }
        }
    }

    fn letter(&self, term: Epoch, body: Body<'static>) -> Letter<'static> {
        Letter { partition: self.id, term, round: 0, body }
    }
}
