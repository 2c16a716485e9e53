//! Tests that disturb the operator or a host, and so have the cluster to themselves.

mod hosts;
mod installation;
mod memory;
mod new_operator;
mod operator_down;
mod operator_interrupted;
