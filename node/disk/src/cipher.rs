//! One encrypted record.
//!
//! ```text
//! generation (u32) | salt (16 bytes) | number (u32) | AES-256-GCM of the content | tag (16 bytes)
//! ```
//!
//! Random nonces would wear a key out after 2^32 records. So each [`Sealer`], which lasts for one batch, draws a salt,
//! encrypts under HMAC-SHA-256 of that salt, and uses its records' numbers as nonces. No counter has to survive a crash
//! or the cloning of a volume. A record's place is its associated data, so it opens nowhere else.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};

pub const KEY_BYTES: usize = 32;
const SALT_BYTES: usize = 16;
const HEADER_BYTES: usize = SALT_BYTES + 2 * size_of::<u32>();

pub type Key = [u8; KEY_BYTES];

pub struct Sealer {
    generation: u32,
    salt: [u8; SALT_BYTES],
    subkey: LessSafeKey,
    sealed: u32,
}

impl Sealer {
    /// `generation` tells a reader which key this is.
    pub fn new(generation: u32, key: &Key) -> Self {
        let salt = random();
        Self { generation, salt, subkey: subkey(key, &salt), sealed: 0 }
    }

    pub fn seal(&mut self, place: &[u8], content: &[u8]) -> Vec<u8> {
        self.sealed = self.sealed.checked_add(1).expect("a batch of fewer than 2^32 records");
        let number = self.sealed.to_le_bytes();
        let mut record = Vec::with_capacity(HEADER_BYTES + content.len() + AES_256_GCM.tag_len());
        for part in [&self.generation.to_le_bytes()[..], &self.salt, &number, content] {
            record.extend_from_slice(part);
        }
        let tag = self.subkey.seal_in_place_separate_tag(nonce(number), Aad::from(place), &mut record[HEADER_BYTES..]);
        record.extend_from_slice(tag.expect("a record of less than 64 GiB").as_ref());
        record
    }
}

pub fn generation(record: &[u8]) -> Option<u32> {
    record.first_chunk().copied().map(u32::from_le_bytes)
}

/// `None` unless the record was sealed with this key for this place, and is unchanged.
pub fn open(key: &Key, place: &[u8], record: &[u8]) -> Option<Vec<u8>> {
    let (salt, rest) = record.get(size_of::<u32>()..)?.split_first_chunk()?;
    let (&number, sealed) = rest.split_first_chunk()?;
    let mut content = sealed.to_vec();
    let length = subkey(key, salt).open_in_place(nonce(number), Aad::from(place), &mut content).ok()?.len();
    content.truncate(length);
    Some(content)
}

pub fn random<const BYTES: usize>() -> [u8; BYTES] {
    let mut bytes = [0; BYTES];
    SystemRandom::new().fill(&mut bytes).expect("the kernel's random numbers");
    bytes
}

fn subkey(key: &Key, salt: &[u8; SALT_BYTES]) -> LessSafeKey {
    let derived = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), salt);
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, derived.as_ref()).expect("32 bytes"))
}

fn nonce(number: [u8; 4]) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..number.len()].copy_from_slice(&number);
    Nonce::assume_unique_for_key(nonce)
}
