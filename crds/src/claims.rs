//! Which of one cluster's policies get the prefixes that they ask for.

use std::collections::HashMap;
use std::fmt;

use epsilon_control::Policy;
use epsilon_control::policy::MAX_POLICIES;
use jiff::Timestamp;

use crate::problems::shown;

#[derive(Clone, Copy, Debug)]
pub struct Claimant<'a> {
    pub policy: &'a Policy,
    pub created: Timestamp,
}

/// Displays as the reason, for a condition or a finding.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    /// The older policy named `to` holds `prefix` in a database that both apply in.
    Lost {
        to: String,
        prefix: String,
    },
    /// The cluster already has [`MAX_POLICIES`] older policies.
    TooMany,
}

/// One verdict for each claimant, in the order given. The older policy wins a prefix, and the name breaks a tie. A
/// loser is out whole, so its other prefixes stay free for newer policies.
pub fn settle_claims(claimants: &[Claimant<'_>]) -> Vec<Verdict> {
    let mut oldest_first: Vec<_> = claimants.iter().enumerate().collect();
    oldest_first.sort_by_key(|(_, claimant)| (claimant.created, &claimant.policy.name));

    let mut verdicts = vec![Verdict::TooMany; claimants.len()];
    let mut holders: HashMap<&str, Vec<&Policy>> = HashMap::new();
    let mut accepted = 0;
    for (index, &Claimant { policy, .. }) in oldest_first {
        let conflict = policy.prefixes.iter().find_map(|prefix| {
            let holder =
                holders.get(prefix.as_str())?.iter().find(|holder| holder.databases & policy.databases != 0)?;
            Some(Verdict::Lost { to: holder.name.clone(), prefix: prefix.clone() })
        });
        if let Some(lost) = conflict {
            verdicts[index] = lost;
        } else if accepted < MAX_POLICIES {
            accepted += 1;
            verdicts[index] = Verdict::Accepted;
            for prefix in &policy.prefixes {
                holders.entry(prefix).or_default().push(policy);
            }
        }
    }
    verdicts
}

impl fmt::Display for Verdict {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Accepted => write!(formatter, "the policy holds all of its prefixes"),
            Self::Lost { to, prefix } => write!(
                formatter,
                "the older policy {to} already claims the prefix {}; give one of them another prefix or other databases",
                shown(prefix)
            ),
            Self::TooMany => {
                write!(
                    formatter,
                    "the cluster already has {MAX_POLICIES} policies, which is the most; merge or remove some"
                )
            }
        }
    }
}
