mod client;
mod keys;
mod memory;
mod patterns;
mod strings;
mod table;
