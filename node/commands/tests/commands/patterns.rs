use epsilon_commands::{CommandError, ScanOptions, glob_matches};
use epsilon_resp::OwnedRequest;
use epsilon_values::Kind;

#[test]
fn globs_match_as_in_redis() {
    let cases = [
        ("*", "", true),
        ("a*b*c", "aXbbXc", true),
        ("a*b", "abX", false),
        ("h?llo", "hllo", false),
        ("[a-c][^a-c][z-x]", "bdy", true),
        ("[^a]", "a", false),
        (r"[\]]\*", "]*", true),
        (r"\*", "a", false),
        ("[ab", "b", true),
        ("a\\", "a\\", true),
    ];
    for (pattern, text, expected) in cases {
        assert_eq!(glob_matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
    }
}

#[test]
fn a_pattern_of_many_stars_still_gets_an_answer() {
    assert!(!glob_matches(format!("{}b", "a*".repeat(500)).as_bytes(), "a".repeat(5000).as_bytes()));
}

#[test]
fn scan_options_filter_keys_and_bound_the_count() {
    let request = OwnedRequest::from_args("SCAN 7 MATCH a* TYPE ZSET COUNT 9223372036854775807".split(' '));
    let options = ScanOptions::parse(request.as_request()).unwrap();
    assert_eq!((options.cursor, options.count), (7, ScanOptions::MAX_COUNT));
    assert!(options.matches(b"ab", Kind::SortedSet));
    assert!(!options.matches(b"ab", Kind::Set) && !options.matches(b"b", Kind::SortedSet));
    let request = OwnedRequest::from_args(["SCAN", "0", "COUNT", "0"]);
    assert_eq!(ScanOptions::parse(request.as_request()), Err(CommandError::Syntax));
}
