//! Redis's compact encodings, for reading only: LZF, integer sets and listpacks. `None` means malformed.

/// A little-endian integer of one to eight bytes.
pub(super) fn signed(bytes: &[u8]) -> i64 {
    let mut word = [0; 8];
    word[8 - bytes.len()..].copy_from_slice(bytes);
    i64::from_le_bytes(word) >> (64 - 8 * bytes.len())
}

pub(super) fn decimal(number: i64) -> Vec<u8> {
    number.to_string().into_bytes()
}

pub(super) fn decompress(mut input: &[u8], expected_bytes: usize) -> Option<Vec<u8>> {
    let mut output = Vec::new();
    let next = |input: &mut &[u8]| input.split_off_first().map(|byte| usize::from(*byte));
    while let Some(control) = next(&mut input).filter(|_| output.len() <= expected_bytes) {
        let repeated_bytes = match control >> 5 {
            0 => {
                output.extend_from_slice(input.split_off(..=control)?);
                continue;
            }
            7 => 9 + next(&mut input)?,
            short => 2 + short,
        };
        let start = output.len().checked_sub(((control & 0x1f) << 8 | next(&mut input)?) + 1)?;
        // Byte by byte, since a repeat may overlap what it writes.
        (start..start + repeated_bytes).for_each(|index| output.push(output[index]));
    }
    (output.len() == expected_bytes).then_some(output)
}

pub(super) fn integers(set: &[u8]) -> Option<impl Iterator<Item = Vec<u8>>> {
    let [width @ (2 | 4 | 8), 0, 0, 0, _, _, _, _, members @ ..] = set else { return None };
    Some(members.chunks_exact(usize::from(*width)).map(|member| decimal(signed(member))))
}

pub(super) fn listpack_entry(input: &mut &[u8]) -> Option<Vec<u8>> {
    let bytes_before = input.len();
    let marker = *input.split_off_first()?;
    let mut take = |bytes: usize| input.split_off(..bytes);
    let entry = match marker {
        0x00..0x80 => decimal(marker.into()),
        0x80..0xc0 => take(usize::from(marker & 0x3f))?.to_vec(),
        0xc0..0xe0 => decimal((i16::from_be_bytes([marker, take(1)?[0]]) << 3 >> 3).into()),
        0xe0..0xf0 => {
            let bytes = u16::from_be_bytes([marker & 0x0f, take(1)?[0]]);
            take(bytes.into())?.to_vec()
        }
        0xf0 => {
            let bytes = usize::try_from(signed(take(4)?)).ok()?;
            take(bytes)?.to_vec()
        }
        0xf1..=0xf3 => decimal(signed(take(usize::from(marker - 0xf1) + 2)?)),
        0xf4 => decimal(signed(take(8)?)),
        _ => return None,
    };
    // Each entry ends with its own size, for walking backwards.
    let size_bytes = match bytes_before - input.len() {
        0..128 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    };
    input.split_off(..size_bytes).map(|_| entry)
}
