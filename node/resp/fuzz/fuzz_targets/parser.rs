//! No input panics, and how it is split changes nothing. In `node/resp`: `cargo +nightly fuzz run parser`.

#![no_main]

use epsilon_resp::{Batch, Limits, OwnedRequest, Parser, ProtocolError, frame_length};

/// Small enough for short inputs to reach.
const TIGHT: Limits = Limits { max_arguments: 4, max_argument_bytes: 16, max_inline_bytes: 32, max_request_bytes: 64 };

fn parse<'a>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    limits: &Limits,
) -> (Vec<OwnedRequest>, Option<ProtocolError>) {
    let (mut parser, mut batch, mut unread, mut requests) = (Parser::default(), Batch::default(), vec![], vec![]);
    let error = pieces.into_iter().find_map(|piece| {
        unread.extend_from_slice(piece);
        let parsed = parser.parse(&unread, limits, &mut batch);
        requests.extend((0..batch.len()).map(|index| batch.request(&unread, index).into()));
        unread.drain(..parsed.consumed);
        parsed.error
    });
    (requests, error)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [choice, input @ ..] = bytes else { return };
    let (limits, piece_bytes) = (if choice % 2 == 0 { TIGHT } else { Limits::DEFAULT }, usize::from(choice / 2) + 1);
    let whole = parse([input], &limits);
    assert_eq!(parse(input.chunks(piece_bytes), &limits), whole);

    let mut encoded = Vec::new();
    whole.0.iter().for_each(|request| request.as_request().encode(&mut encoded));
    assert_eq!(parse([&encoded[..]], &Limits::DEFAULT), (whole.0, None));

    assert!(frame_length(input).ok().flatten().is_none_or(|length| length <= input.len()));
});
