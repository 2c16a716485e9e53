use std::time::UNIX_EPOCH;

use serde_json::json;

use super::*;
use crate::children::shop;

fn day(number: u32) -> SystemTime {
    UNIX_EPOCH + DAY * (20_000 + number)
}

fn issue(authority: Option<&Secret>, node: Option<&Secret>, today: u32) -> Certificates {
    certificates(&shop(json!({})), authority, node, day(today)).unwrap()
}

fn renew(stored: &Certificates, today: u32) -> Certificates {
    issue(Some(&stored.authority_secret), Some(&stored.node_secret), today)
}

/// Whether a node that has loaded `verifier` takes the node certificate in `shown`.
fn accepts_node(verifier: &Certificates, shown: &Certificates, today: u32) -> bool {
    accepts(verifier, stored(Some(&shown.node_secret), NODE), &node_name("uid-1"), today)
}

fn accepts_operator(verifier: &Certificates, shown: &Certificates, today: u32) -> bool {
    accepts(verifier, stored(Some(&shown.authority_secret), OPERATOR), &operator_name("uid-1"), today)
}

fn accepts(verifier: &Certificates, shown: Option<Identity>, name: &str, today: u32) -> bool {
    let bundle = text(&verifier.node_secret, AUTHORITIES_FILE).unwrap();
    shown.unwrap().credentials("uid-1", bundle).unwrap().is_valid_for(name, day(today))
}

fn is_same(first: &Certificates, second: &Certificates) -> bool {
    first.authority_secret == second.authority_secret && first.node_secret == second.node_secret
}

#[test]
fn good_certificates_are_kept() {
    let first = issue(None, None, 0);
    assert!([0, 8, 240].iter().all(|&today| is_same(&renew(&first, today), &first)));
}

#[test]
fn nodes_get_no_key_but_their_own() {
    let keys: Vec<_> = issue(None, None, 0).node_secret.data.unwrap().into_keys().collect();
    assert_eq!(keys, [AUTHORITIES_FILE, CERTIFICATE_FILE, KEY_FILE]);
}

#[test]
fn through_every_renewal_a_node_that_lags_and_one_that_does_not_accept_each_other() {
    let first = issue(None, None, 0);
    let mut before = renew(&first, 0);
    // Sparsely for most of eight years, then closely while the authority is replaced.
    for today in (0..=2900).step_by(100).chain((2919..2950).step_by(5)) {
        let after = renew(&before, today);
        for (verifier, shown) in [(&before, &after), (&after, &before), (&after, &after)] {
            assert!(accepts_node(verifier, shown, today) && accepts_operator(verifier, shown, today), "day {today}");
        }
        assert!(is_same(&renew(&after, today), &after), "day {today} does not settle");
        before = after;
    }
    assert!(!accepts_node(&first, &before, 2950), "the authority was not replaced");
    assert_eq!(text(&before.node_secret, AUTHORITIES_FILE).unwrap().matches("BEGIN").count(), 1);
}

#[test]
fn a_deleted_node_secret_comes_back_under_the_same_authority() {
    let first = issue(None, None, 0);
    let second = issue(Some(&first.authority_secret), None, 1);
    assert_eq!(second.authority_secret, first.authority_secret);
    assert!(accepts_node(&first, &second, 1) && accepts_node(&second, &first, 1));
}

#[test]
fn with_the_authority_deleted_nodes_still_accept_each_other() {
    let first = issue(None, None, 0);
    let second = issue(None, Some(&first.node_secret), 30);
    assert!(accepts_node(&first, &second, 30) && accepts_node(&second, &first, 30));
    assert!(accepts_operator(&second, &second, 30));
    assert!(is_same(&renew(&second, 30), &second));
}

#[test]
fn damage_to_any_entry_is_repaired() {
    let first = issue(None, None, 0);
    for key in [CURRENT, PREVIOUS, OPERATOR, NODE].concat().into_iter().chain([AUTHORITIES_FILE]) {
        let [authority, node] = [&first.authority_secret, &first.node_secret].map(|secret| {
            let mut secret = secret.clone();
            secret.data.get_or_insert_default().insert(key.to_owned(), k8s_openapi::ByteString(b"junk".into()));
            secret
        });
        let repaired = issue(Some(&authority), Some(&node), 1);
        assert!(accepts_node(&repaired, &repaired, 1) && accepts_operator(&repaired, &repaired, 1), "{key}");
    }
}

#[test]
fn through_every_renewal_a_client_that_lags_and_one_that_does_not_accept_the_server_by_each_name() {
    let renew = |[authority, server]: [Option<&Secret>; 2], today| {
        client_port_certificates(&shop(json!({})), authority, server, day(today)).unwrap()
    };
    let is_accepted = |[_, client]: &[Secret; 2], [_, server]: &[Secret; 2], name: &str, today| {
        let shown = stored(Some(server), NODE).unwrap().credentials("uid-1", text(client, AUTHORITIES_FILE).unwrap());
        shown.unwrap().is_valid_for(name, day(today))
    };
    let first = renew([None, None], 0);
    for name in ["shop", "shop.retail.svc.cluster.local", "shop-7.shop-nodes.retail.svc", "localhost", "127.0.0.1"] {
        assert!(is_accepted(&first, &first, name, 0), "{name}");
    }
    assert!(!is_accepted(&first, &first, &node_name("uid-1"), 0));

    let mut before = first.clone();
    for today in (0..=2900).step_by(100).chain((2919..2950).step_by(5)) {
        let after = renew(before.each_ref().map(Some), today);
        for (client, server) in [(&before, &after), (&after, &before), (&after, &after)] {
            assert!(is_accepted(client, server, "shop.retail.svc", today), "day {today}");
        }
        assert_eq!(renew(after.each_ref().map(Some), today), after, "day {today} does not settle");
        before = after;
    }
    assert!(!is_accepted(&first, &before, "shop", 2950), "the authority was not replaced");
}
