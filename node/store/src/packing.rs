//! Compressed strings: an algorithm byte, the plain length as a little-endian `u32`, and the compressed bytes.
//!
//! They reach replicas and volumes in this form, so an algorithm's number is never reused.

use std::io::{Read, Write};

use epsilon_control::policy::{Compression, CompressionAlgorithm, MAX_VALUE_BYTES};

const LZ4: u8 = 1;
const ZSTD: u8 = 2;
const GZIP: u8 = 3;
const HEADER_BYTES: usize = 5;
const ZSTD_LEVEL: i32 = 1;
/// Below this the header and the allocator's rounding eat any gain.
const MIN_BYTES: usize = 32;
/// A longer string is tried on this much first, so that what is compressed already costs little to pass over.
const SAMPLE_BYTES: usize = 4 << 10;

thread_local! {
    /// Making these costs more than compressing a small value.
    static ZSTD_CONTEXTS: std::cell::RefCell<(zstd::bulk::Compressor<'static>, zstd::bulk::Decompressor<'static>)> =
        std::cell::RefCell::default();
}

/// `None` unless the policy asks for it and it saves at least an eighth.
#[inline]
pub fn pack(compression: Option<Compression>, plain: &[u8]) -> Option<Vec<u8>> {
    let algorithm = compression.filter(|asked| plain.len() >= MIN_BYTES.max(asked.threshold_bytes as usize))?.algorithm;
    let pays = |plain: &[u8]| compress(algorithm, plain).filter(|packed| packed.len() <= plain.len() - plain.len() / 8);
    if plain.len() > 8 * SAMPLE_BYTES {
        pays(&plain[plain.len() / 2..][..SAMPLE_BYTES])?;
    }
    pays(plain)
}

/// `None` if it is damaged, or from a release that has another algorithm.
pub fn unpack(packed: &[u8]) -> Option<Vec<u8>> {
    let (length, data) = (plain_length(packed)?, &packed[HEADER_BYTES..]);
    let plain = match packed[0] {
        LZ4 => lz4_flex::decompress(data, length).ok()?,
        ZSTD => ZSTD_CONTEXTS.with_borrow_mut(|(_, context)| context.decompress(data, length)).ok()?,
        _ => {
            let mut plain = Vec::with_capacity(length);
            flate2::read::GzDecoder::new(data).take(length as u64).read_to_end(&mut plain).ok()?;
            plain
        }
    };
    (plain.len() == length).then_some(plain)
}

/// `None` unless this release can unpack it.
pub fn plain_length(packed: &[u8]) -> Option<usize> {
    let [algorithm, length @ ..] = *packed.first_chunk::<HEADER_BYTES>()?;
    let length = u32::from_le_bytes(length);
    ((LZ4..=GZIP).contains(&algorithm) && u64::from(length) <= MAX_VALUE_BYTES).then_some(length as usize)
}

/// Whether the policy would have packed it this way.
pub fn is_as_asked(compression: Option<Compression>, packed: &[u8]) -> bool {
    compression.is_some_and(|asked| {
        packed.first() == Some(&number(asked.algorithm)) && plain_length(packed) >= Some(asked.threshold_bytes as usize)
    })
}

fn number(algorithm: CompressionAlgorithm) -> u8 {
    match algorithm {
        CompressionAlgorithm::Lz4 => LZ4,
        CompressionAlgorithm::Zstd => ZSTD,
        CompressionAlgorithm::Gzip => GZIP,
    }
}

fn compress(algorithm: CompressionAlgorithm, plain: &[u8]) -> Option<Vec<u8>> {
    let data = match algorithm {
        CompressionAlgorithm::Lz4 => lz4_flex::compress(plain),
        CompressionAlgorithm::Zstd => ZSTD_CONTEXTS
            .with_borrow_mut(|(context, _)| {
                context.set_compression_level(ZSTD_LEVEL).and_then(|()| context.compress(plain))
            })
            .ok()?,
        CompressionAlgorithm::Gzip => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            encoder.write_all(plain).and_then(|()| encoder.finish()).ok()?
        }
    };
    Some([&[number(algorithm)][..], &u32::try_from(plain.len()).ok()?.to_le_bytes(), &data].concat())
}
