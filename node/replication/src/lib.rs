//! Roles, log, hand-off and fencing as a state machine.
