//! The patterns of `KEYS` and `SCAN`: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape.

/// Takes at most time in proportion to the product of the two lengths.
pub fn glob_matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // Only the latest star is ever given more text: whatever an earlier one could take, it can take too.
    let mut after_star = None;
    loop {
        match (pattern, text) {
            ([b'*'], _) | ([], []) => return true,
            ([b'*', rest @ ..], _) => {
                pattern = rest;
                after_star = Some((pattern, text));
            }
            (_, []) => return false,
            (_, [byte, rest @ ..]) => match (match_one(pattern, *byte), after_star) {
                (Some(rest_of_pattern), _) => (pattern, text) = (rest_of_pattern, rest),
                (None, Some((star_pattern, star_text))) => {
                    (pattern, text) = (star_pattern, &star_text[1..]);
                    after_star = Some((pattern, text));
                }
                (None, None) => return false,
            },
        }
    }
}

/// The rest of the pattern, if its first element matches the byte.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (is_match, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (is_in_class, rest) = match_class(class, byte);
            (!is_in_class, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    is_match.then_some(rest)
}

/// A class that is never closed runs to the end of the pattern, as in Redis.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_in_class = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (is_in_class, class),
            [b']', rest @ ..] => return (is_in_class, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        is_in_class |= (from.min(to)..=from.max(to)).contains(&&byte);
        class = rest;
    }
}
