//! Whether what clients saw of one key could have come from a single copy. The search is `todc-utils`' WGL checker.

use epsilon_control::{Epoch, PartitionId};
use todc_utils::{Action, History, Specification, WGLChecker};

use crate::workload::{Command, Request, RequestId, Value};

/// Orders what happens within one millisecond too.
pub type Moment = u64;
const NEVER: Moment = Moment::MAX;

#[derive(Debug)]
pub struct Exchange {
    pub request: Request,
    pub sent: Moment,
    /// What a write left on the primary, if it ran.
    pub left: Option<Value>,
    /// `None` unless it succeeded.
    pub answered: Option<(Moment, Value)>,
    /// It ran on a node that had yet to hear of a scale to zero, of which nothing is promised any more.
    pub void: bool,
}

/// A partition restarts empty. That acts as a delete, some time between the map being stored and its first use.
pub struct Wipe {
    pub partition: PartitionId,
    pub started: Epoch,
    /// By a scale to zero.
    pub asked_for: bool,
    pub stored: Moment,
    pub seen: Option<Moment>,
}

#[derive(Clone, Debug)]
struct Step {
    command: Command,
    id: RequestId,
    /// The list after it, if the client was told.
    result: Option<Value>,
}

struct List;

impl Specification for List {
    type State = Value;
    type Operation = Step;

    fn init() -> Value {
        Value::new()
    }

    fn apply(step: &Step, before: &Value) -> (bool, Value) {
        let after = match step.command {
            Command::Get => before.clone(),
            Command::Set => vec![step.id],
            Command::Push => [before, &[step.id][..]].concat(),
            Command::Delete => Value::new(),
        };
        (step.result.as_ref().is_none_or(|result| *result == after), after)
    }
}

pub fn is_linearizable<'a>(exchanges: &[&Exchange], wipes: impl Iterator<Item = &'a Wipe>) -> bool {
    let delete = Step { command: Command::Delete, id: 0, result: None };
    let wipes = wipes.map(|wipe| (wipe.stored, wipe.seen.unwrap_or(NEVER), delete.clone()));
    let spans = exchanges
        .iter()
        .filter(|exchange| !exchange.void)
        .filter_map(|exchange| span(exchange, exchanges))
        .chain(wipes);
    let mut actions = Vec::new();
    for (process, (start, end, step)) in spans.enumerate() {
        actions.extend([(start, process, Action::Call(step.clone())), (end, process, Action::Response(step))]);
    }
    actions.sort_by_key(|&(moment, ..)| moment);
    let actions: Vec<_> = actions.into_iter().map(|(_, process, action)| (process, action)).collect();
    actions.is_empty() || WGLChecker::<List>::is_linearizable(History::from_actions(actions))
}

/// A write with no answer may take effect at any later time, or never. Each such write doubles the search, so one that
/// no client saw is left out, and one that a client saw must have taken effect by then. A delete leaves no mark.
fn span(exchange: &Exchange, all: &[&Exchange]) -> Option<(Moment, Moment, Step)> {
    let Request { id, command, .. } = exchange.request;
    let (end, result) = match &exchange.answered {
        Some((moment, value)) => (*moment, Some(value.clone())),
        None if command == Command::Delete => (exchange.left.as_ref().map(|_| NEVER)?, None),
        None => {
            let answers = all.iter().filter_map(|other| other.answered.as_ref());
            (answers.filter(|(_, value)| value.contains(&id)).map(|&(moment, _)| moment).min()?, None)
        }
    };
    Some((exchange.sent, end, Step { command, id, result }))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each request is sent after the one before has ended. `None` is a request that ran and got no answer.
    fn check(requests: &[(Command, Option<&[RequestId]>)], wipes: &[Wipe]) -> bool {
        let exchange = |(id, &(command, value)): (usize, &(Command, Option<&[RequestId]>))| Exchange {
            request: Request { id, key: 0, command },
            sent: 10 * id as u64,
            left: Some(Value::new()),
            void: false,
            answered: value.map(|value| (10 * id as u64 + 1, value.to_vec())),
        };
        let exchanges: Vec<_> = requests.iter().enumerate().map(exchange).collect();
        is_linearizable(&exchanges.iter().collect::<Vec<_>>(), wipes.iter())
    }

    #[test]
    fn an_acknowledged_write_may_vanish_only_with_its_partition() {
        let lost = [(Command::Set, Some(&[0][..])), (Command::Get, Some(&[]))];
        assert!(!check(&lost, &[]));
        assert!(check(&lost, &[Wipe { partition: 0, started: 2, asked_for: false, stored: 5, seen: Some(6) }]));
    }

    #[test]
    fn an_unanswered_write_may_happen_late_or_never_but_is_not_undone() {
        let (push, before, after) =
            ((Command::Push, None), (Command::Get, Some(&[][..])), (Command::Get, Some(&[0][..])));
        assert!(check(&[push, before, before], &[]));
        assert!(check(&[push, before, after], &[]));
        assert!(!check(&[push, after, before], &[]));
    }
}
