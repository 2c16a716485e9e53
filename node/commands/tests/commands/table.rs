use epsilon_commands::{UNSUPPORTED, all, lookup};

use crate::client::{Client, check};

#[test]
fn every_command_is_found_by_its_whole_name_in_any_case() {
    for (index, command) in all().iter().enumerate() {
        let name = command.name;
        assert_eq!(lookup(name.to_uppercase().as_bytes()).map(|found| found.index), Some(index), "{name}");
        for other in [format!("\0{name}"), format!("{name}\0"), format!("{}?", &name[..name.len() - 1])] {
            assert!(lookup(other.as_bytes()).is_none(), "{other}");
        }
    }
}

#[test]
fn what_is_left_out_on_purpose_says_so() {
    for name in UNSUPPORTED.iter().flat_map(|family| family.command_names()) {
        assert!(Client::new().send(name).contains("Epsilon is a cache"), "{name}");
    }
    check("XADD s * a b => -ERR 'XADD' is not supported: Epsilon is a cache, and has no streams");
    assert_eq!(Client::new().send("NOPE a"), "-ERR unknown command 'NOPE', with args beginning with: 'a' ");
}

#[test]
fn command_describes_the_table() {
    check(
        "COMMAND INFO get nope => [[get :2 [+readonly +fast] :1 :1 :1 [+@read +@string +@fast] [] \
           [[flags [+RO +access] begin_search [type index spec [index :1]] \
           find_keys [type range spec [lastkey :0 keystep :1 limit :0]]]] []] nil]
         COMMAND DOCS get nope => [get [group string]]
         COMMAND LIST FILTERBY PATTERN MSET* => [mset msetnx]
         COMMAND GETKEYS MSET a 1 b 2 => [a b]
         COMMAND GETKEYS PING => -ERR The command has no key arguments
         COMMAND NOPE => -ERR unknown subcommand 'NOPE'. Try COMMAND HELP.",
    );
    assert_eq!(
        Client::new().send("COMMAND").matches("+@slow").count()
            + Client::new().send("COMMAND").matches("+@fast").count(),
        all().len()
    );
}
