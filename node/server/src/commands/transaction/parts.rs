//! Divides a transaction among the nodes that lead its keys. Each node runs its part atomically.

use std::collections::BTreeMap;

use epsilon_commands::Command;
use epsilon_control::{NodeId, PartitionId};
use epsilon_replication::Access;
use epsilon_resp::{OwnedRequest, Protocol, Reply, frame_length};
use epsilon_store::Place;

use crate::client::Session;
use crate::execute::{Asker, CROSS_NODE_ERROR, Executor, Job, pack_steps};
use crate::node::Node;
use crate::route::Wave;
use crate::route::spread::{Arguments, array_elements};

/// How often a part is divided again because a rebalance parted its keys before it ran.
const MAX_DIVISIONS: usize = 8;

/// A command, or the share of one, that cannot be divided.
pub struct Piece<'a> {
    command: &'static Command,
    arguments: Arguments<'a>,
    database: u8,
    partition: Option<PartitionId>,
    asker: Asker,
}

#[derive(Default)]
struct Part {
    pieces: Vec<usize>,
    places: Vec<Place>,
}

impl<'a> Piece<'a> {
    pub fn borrowed(Job { command, request, database, partition, asker }: Job<'a>) -> Self {
        Self { command, arguments: Arguments::Borrowed(request), database, partition, asker }
    }

    /// The job, with another request in place of its own.
    pub fn owned(Job { command, database, partition, asker, .. }: Job<'_>, request: OwnedRequest) -> Self {
        Self { command, arguments: Arguments::Owned(request), database, partition, asker }
    }

    pub fn job(&self) -> Job<'_> {
        let Self { command, database, partition, asker, .. } = *self;
        Job { command, request: self.arguments.request(), database, partition, asker }
    }
}

/// Returns a reply for each piece, or else the reply to the whole transaction. The first `watches` pieces are watched
/// keys, which have no reply of their own, and which keep the transaction to one node.
pub async fn run(
    pieces: &[Piece<'_>],
    watches: usize,
    session: &Session,
    protocol: Protocol,
) -> Result<Vec<Vec<u8>>, Vec<u8>> {
    let mut cross_node = Reply::default();
    cross_node.error(CROSS_NODE_ERROR);
    let mut replies = vec![Vec::new(); pieces.len()];
    let (mut left, mut has_run): (Vec<_>, _) = ((0..pieces.len()).collect(), false);
    for _ in 0..MAX_DIVISIONS {
        let (parts, torn) = divide(pieces, std::mem::take(&mut left), &session.node);
        if !has_run && (!torn.is_empty() || watches > 0 && parts.len() > 1) {
            return Err(cross_node.bytes);
        }
        torn.into_iter().for_each(|index| replies[index].clone_from(&cross_node.bytes));
        let pack = |part: &Part| pack_steps(&part.pieces.iter().map(|&index| pieces[index].job()).collect::<Vec<_>>());
        let (packed, mut wave) = (parts.iter().map(pack).collect::<Vec<_>>(), Wave::default());
        for ((command, request), part) in packed.iter().zip(&parts) {
            wave.add_whole(Job::new(command, request.as_request(), 0), &part.places);
        }
        wave.run(&session.node, session.worker, protocol).await;
        for (part, answer) in parts.iter().zip(wave.replies()) {
            if answer == cross_node.bytes {
                left.extend(&part.pieces);
                continue;
            }
            let commands = part.pieces.iter().filter(|&&index| index >= watches);
            match array_elements(answer) {
                Some((_, mut elements)) => commands.for_each(|&index| {
                    let length = frame_length(elements).ok().flatten().unwrap_or(elements.len());
                    replies[index] = elements.split_off(..length).unwrap_or_default().to_vec();
                }),
                None if part.pieces.len() == pieces.len() => return Err(answer.to_vec()),
                None => commands.for_each(|&index| replies[index] = answer.to_vec()),
            }
            has_run = true;
        }
        if left.is_empty() {
            return Ok(replies);
        }
        left.sort_unstable();
        // This node may have heard of the move from a peer, and have yet to get the map.
        let epoch = session.node.map.load().epoch;
        let patience = session.node.configuration.load().lease() / MAX_DIVISIONS as u32;
        session.node.wait_until(patience, || session.node.map.load().epoch > epoch).await;
    }
    left.into_iter().for_each(|index| replies[index].clone_from(&cross_node.bytes));
    if has_run { Ok(replies) } else { Err(cross_node.bytes) }
}

/// Also returns the pieces whose own keys are on different nodes.
fn divide(pieces: &[Piece<'_>], wanted: Vec<usize>, node: &Node) -> (Vec<Part>, Vec<usize>) {
    let (mut executor, mut leaders) = (Executor::new(node), BTreeMap::new());
    let mut leader = |place: &Place| {
        *leaders.entry(place.partition).or_insert_with(|| match executor.access(place.partition) {
            Access::Elsewhere(leader) => leader,
            Access::Lead | Access::Hold => node.id,
        })
    };
    let (mut parts, mut torn, mut keyless) = (BTreeMap::<NodeId, Part>::new(), Vec::new(), Vec::new());
    for index in wanted {
        let mut places = Vec::new();
        pieces[index].job().locate(node.layout, &mut places);
        match places.first().map(&mut leader) {
            None => keyless.push(index),
            Some(first) if places.iter().any(|place| leader(place) != first) => torn.push(index),
            Some(first) => {
                let part = parts.entry(first).or_default();
                part.pieces.push(index);
                part.places.append(&mut places);
            }
        }
    }
    if !keyless.is_empty() {
        let part = parts.entry(parts.keys().next().copied().unwrap_or(node.id)).or_default();
        part.pieces.append(&mut keyless);
        part.pieces.sort_unstable();
    }
    (parts.into_values().collect(), torn)
}
