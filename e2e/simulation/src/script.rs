//! The course of a run: changes and faults, then healing, then a last look at every key.

mod changes;
mod faults;

use crate::agenda::{Agenda, Event};
use crate::convergence;
use crate::referee::Violation;
use crate::setup::Weather;
use crate::workload::Command;
use crate::world::World;

const LOOK_EVERY_MS: u64 = 200;
/// For a cluster with no fault left to finish whatever it has been asked, a rollout of every pod included.
const SETTLE_MS: u64 = 120_000;
/// Longer than any packet is in flight, and than any request of a settled cluster takes.
const QUIET_MS: u64 = 1500;
const LURK_MS: u64 = 3000;

pub struct Script {
    act: Act,
    steps_left: u32,
    /// When the last fault so far ends.
    healed_ms: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Act {
    /// The next step waits for the cluster to settle.
    Settling,
    Stirring,
    /// A hand-off is over in milliseconds, so a fault seldom meets one by chance. This waits for one.
    Lurking {
        until_ms: u64,
    },
    Healing,
    Reading,
    Comparing,
    Over,
}

impl Script {
    pub fn new(agenda: &mut Agenda) -> Self {
        Self { act: Act::Settling, steps_left: agenda.random.u32(4..36), healed_ms: 0 }
    }

    pub fn is_over(&self) -> bool {
        self.act == Act::Over
    }

    pub fn step(&mut self, world: &mut World) -> Result<(), Violation> {
        let now_ms = world.around.agenda.now_ms;
        let mut pause_ms = LOOK_EVERY_MS;
        match self.act {
            Act::Settling | Act::Healing if now_ms < self.healed_ms => {}
            Act::Settling | Act::Healing => match convergence::check_settled(world) {
                Err(violation) if now_ms > self.healed_ms + SETTLE_MS => return Err(violation),
                Err(_) => {}
                Ok(()) if self.act == Act::Settling => self.act = Act::Stirring,
                Ok(()) => (self.act, world.clients_run, pause_ms) = (Act::Reading, false, QUIET_MS),
            },
            Act::Stirring if self.steps_left == 0 => {
                let goal = &mut world.around.kubernetes.goal;
                (goal.paused, goal.replicas) = (false, goal.replicas.max(1));
                (self.act, self.healed_ms) = (Act::Healing, self.healed_ms.max(now_ms + QUIET_MS));
            }
            Act::Stirring => pause_ms = self.stir(world),
            Act::Lurking { until_ms } => {
                let struck_until_ms = faults::strike_hand_off(world);
                self.healed_ms = self.healed_ms.max(struck_until_ms.unwrap_or(0));
                if struck_until_ms.is_some() || now_ms > until_ms {
                    self.act = Act::Stirring;
                }
                pause_ms = world.around.agenda.random.u64(1..20);
            }
            // What a fault left in flight may have stirred the cluster once more.
            Act::Reading | Act::Comparing if convergence::check_settled(world).is_err() => self.act = Act::Healing,
            Act::Reading => {
                world.around.referee.expect_service_from(now_ms, None);
                (0..world.around.keys.len()).for_each(|key| world.send_request(key, Command::Get));
                (self.act, pause_ms) = (Act::Comparing, QUIET_MS);
            }
            Act::Comparing if world.around.referee.awaits_replies() => {}
            Act::Comparing | Act::Over => {
                convergence::check_copies(world)?;
                self.act = Act::Over;
            }
        }
        world.around.agenda.after(pause_ms, Event::Script);
        Ok(())
    }

    /// Returns how long to leave the cluster alone.
    fn stir(&mut self, world: &mut World) -> u64 {
        self.steps_left -= 1;
        let weather = world.around.setup.weather;
        let healed_ms = match weather {
            Weather::LoneFaults => {
                (self.act, self.steps_left) = (Act::Settling, self.steps_left.saturating_sub(2));
                faults::strike_one_node(world) + QUIET_MS
            }
            Weather::Storm if world.around.agenda.one_in(2) => faults::strike(world),
            Weather::Storm if world.around.agenda.one_in(2) => {
                self.healed_ms = self.healed_ms.max(changes::make(world));
                self.act = Act::Lurking { until_ms: world.around.agenda.now_ms + LURK_MS };
                return 0;
            }
            Weather::Calm | Weather::Storm => changes::make(world),
        };
        self.healed_ms = self.healed_ms.max(healed_ms);
        // Short gaps land a step in the middle of what the last one set off.
        let longest_ms = world.around.agenda.pick(&[100, 1000, 3000, 6000]);
        world.around.agenda.random.u64(..longest_ms)
    }
}
