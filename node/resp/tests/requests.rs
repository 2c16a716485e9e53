use epsilon_resp::{Batch, Limits, OwnedRequest, Parsed, Parser, ProtocolError, parse_integer};
use proptest::collection::vec;
use proptest::prelude::*;

/// Feeds the input in pieces, as a connection does.
fn parse_in_pieces(input: &[u8], piece_bytes: usize, limits: &Limits) -> (Vec<OwnedRequest>, Option<ProtocolError>) {
    let (mut parser, mut batch) = (Parser::default(), Batch::default());
    let (mut buffer, mut requests) = (Vec::new(), Vec::new());
    for piece in input.chunks(piece_bytes) {
        buffer.extend_from_slice(piece);
        let Parsed { consumed, error } = parser.parse(&buffer, limits, &mut batch);
        requests.extend((0..batch.len()).map(|index| OwnedRequest::from(batch.request(&buffer, index))));
        if error.is_some() {
            return (requests, error);
        }
        buffer.drain(..consumed);
    }
    (requests, None)
}

#[test]
fn well_formed_input_gives_its_requests() {
    let cases: [(&str, &[&[&str]]); 7] = [
        ("*2\r\n$3\r\nGET\r\n$0\r\n\r\n", &[&["GET", ""]]),
        ("*1\r\n$4\r\na\r\nb\r\nPING\n", &[&["a\r\nb"], &["PING"]]),
        ("\r\n*0\r\n*-1\r\n  \n*1\r\n$1\r\na\r\n", &[&["a"]]),
        ("  SET\tkey   value \r\n", &[&["SET", "key", "value"]]),
        ("a \"b c\\x41\\n\\\"\" 'd\\'\\n' \"\" e\"f\"\r\n", &[&["a", "b cA\n\"", "d'\\n", "", "ef"]]),
        ("PING\r\n*2\r\n$1\r\na\r\n$500000000\r\nb", &[&["PING"]]),
        ("PING", &[]),
    ];
    for (input, expected) in cases {
        let expected: Vec<_> = expected.iter().map(|arguments| OwnedRequest::from_args(*arguments)).collect();
        assert_eq!(parse_in_pieces(input.as_bytes(), usize::MAX, &Limits::DEFAULT), (expected, None), "{input:?}");
    }
}

#[test]
fn malformed_input_is_named_and_the_requests_before_it_stand() {
    let large_argument = format!("$16000\r\n{}\r\n", "a".repeat(16000));
    let cases = [
        ("*x\r\n".to_owned(), ProtocolError::InvalidArgumentCount),
        ("*11\r\n".to_owned(), ProtocolError::InvalidArgumentCount),
        (format!("*{}", "1".repeat(30)), ProtocolError::InvalidArgumentCount),
        ("*1\r\n:1\r\n".to_owned(), ProtocolError::ExpectedBulk(b':')),
        ("*1\r\n$-1\r\n".to_owned(), ProtocolError::InvalidArgumentLength),
        ("*1\r\n$01\r\n".to_owned(), ProtocolError::InvalidArgumentLength),
        ("*1\r\n$16385\r\n".to_owned(), ProtocolError::InvalidArgumentLength),
        ("*1\r\n$1\r\nab\r\n".to_owned(), ProtocolError::UnterminatedArgument),
        ("a \"b\r\n".to_owned(), ProtocolError::UnbalancedQuotes),
        ("a 'b'c\r\n".to_owned(), ProtocolError::UnbalancedQuotes),
        ("a".repeat(16385), ProtocolError::InlineTooLong),
        (format!("*5\r\n{}", large_argument.repeat(5)), ProtocolError::RequestTooLarge { max_bytes: 65536 }),
    ];
    for (input, error) in cases {
        let parsed = parse_in_pieces(format!("PING\r\n{input}").as_bytes(), usize::MAX, &Limits::BEFORE_LOGIN);
        assert_eq!(parsed, (vec![OwnedRequest::from_args(["PING"])], Some(error)));
    }
}

#[test]
fn a_request_refused_before_login_parses_after_it() {
    let mut input = b"AUTH secret\r\n".to_vec();
    OwnedRequest::from_args(["DEL"; 20]).as_request().encode(&mut input);
    let (mut parser, mut batch) = (Parser::default(), Batch::default());
    let before = parser.parse(&input, &Limits::BEFORE_LOGIN, &mut batch);
    assert_eq!(before, Parsed { consumed: batch.end_of(0), error: Some(ProtocolError::InvalidArgumentCount) });
    let rest = &input[before.consumed..];
    assert_eq!(parser.parse(rest, &Limits::DEFAULT, &mut batch), Parsed { consumed: rest.len(), error: None });
    assert_eq!(batch.request(rest, 0).len(), 20);
}

#[test]
fn only_canonical_integers_parse() {
    for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"] {
        assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
    }
    for number in [0, 7, -7, i64::MAX, i64::MIN] {
        assert_eq!(parse_integer(number.to_string().as_bytes()), Some(number));
    }
}

proptest! {
    #[test]
    fn encoded_requests_parse_back_however_they_are_split(
        requests in vec(vec(vec(any::<u8>(), 0..120), 1..12), 0..6),
        piece_bytes in 1..400usize,
    ) {
        let requests: Vec<_> = requests.iter().map(OwnedRequest::from_args).collect();
        let mut input = Vec::new();
        requests.iter().for_each(|request| request.as_request().encode(&mut input));
        prop_assert_eq!(parse_in_pieces(&input, piece_bytes, &Limits::DEFAULT), (requests, None));
    }

    #[test]
    fn any_input_parses_the_same_however_it_is_split(
        input in r#"(\*[0-3]\r\n|\$1\r\na\r\n|\$2\r\nbc\r\n|\r\n|[-*$0-9 "'\\xa\n]){0,30}"#,
        piece_bytes in 1..9usize,
    ) {
        let parse = |piece_bytes| parse_in_pieces(input.as_bytes(), piece_bytes, &Limits::DEFAULT);
        prop_assert_eq!(parse(piece_bytes), parse(usize::MAX));
    }
}
