//! A volume's own random keys. They encrypt its records, and one of the user's keys encrypts them, in the file `KEYS`:
//!
//! ```text
//! checksum | the key's id | 0 | encrypted: naming key | first generation (u32) | a data key for each generation
//! ```
//!
//! So a volume needs exactly one of the user's keys at any time, and the checksum tells damage from a wrong key.

use ring::hmac;

use crate::cipher::{self, Key, Sealer};
use crate::{KeyError, Keyring, record};

const FILE_PLACE: &[u8] = b"KEYS";
const DIGEST_BYTES: usize = 16;

#[derive(Clone)]
pub struct Secrets {
    pub key_id: String,
    /// The user's key of that id. It is kept, so that taking it out of the directory cannot harm a running node.
    wrapping: Key,
    naming: Key,
    namer: hmac::Key,
    first_generation: u32,
    /// The last is written with. The others are there until no record needs them.
    data: Vec<Key>,
}

impl Secrets {
    pub fn generate(keyring: &Keyring) -> Self {
        let (key_id, wrapping) = keyring.current();
        Self::new(key_id, wrapping, cipher::random(), 0, vec![cipher::random()])
    }

    /// `None` if the file is damaged.
    pub fn decode(file: &[u8], keyring: Option<&Keyring>) -> Result<Option<Self>, KeyError> {
        let split = || {
            let content = record::unseal(FILE_PLACE, file)?;
            let end = content.iter().position(|&byte| byte == 0)?;
            Some((str::from_utf8(&content[..end]).ok()?, &content[end + 1..]))
        };
        let Some((id, sealed)) = split() else { return Ok(None) };
        let wrapping = keyring.ok_or_else(|| KeyError::NoneGiven(id.to_owned()))?.get(id)?;
        let content = cipher::open(wrapping, id.as_bytes(), sealed).ok_or_else(|| KeyError::Wrong(id.to_owned()))?;
        Ok(content.split_first_chunk().and_then(|(&naming, rest)| {
            let (&first, data) = rest.split_first_chunk()?;
            Some(Self::new(id, wrapping, naming, u32::from_le_bytes(first), data.as_chunks().0.to_vec()))
        }))
    }

    pub fn encode(&self) -> Vec<u8> {
        let content = [&self.naming[..], &self.first_generation.to_le_bytes(), self.data.as_flattened()].concat();
        let sealed = Sealer::new(0, &self.wrapping).seal(self.key_id.as_bytes(), &content);
        record::seal(FILE_PLACE, &[self.key_id.as_bytes(), &[0], &sealed].concat())
    }

    /// These under the keyring's current key, with one more generation. `None` if that is the key that they have.
    pub fn rotated(&self, keyring: &Keyring) -> Result<Option<Self>, KeyError> {
        match keyring.current() {
            (id, key) if id != self.key_id => {
                let data = [&self.data[..], &[cipher::random()]].concat();
                Ok(Some(Self::new(id, key, self.naming, self.first_generation, data)))
            }
            (_, key) if *key == self.wrapping => Ok(None),
            (id, _) => Err(KeyError::Wrong(id.to_owned())),
        }
    }

    pub fn has_old_generations(&self) -> bool {
        self.data.len() > 1
    }

    pub fn without_old_generations(&self) -> Self {
        Self { first_generation: self.generation(), data: vec![*self.newest()], ..self.clone() }
    }

    pub fn is_newest(&self, record: &[u8]) -> bool {
        cipher::generation(record) == Some(self.generation())
    }

    pub fn sealer(&self) -> Sealer {
        Sealer::new(self.generation(), self.newest())
    }

    pub fn open(&self, place: &[u8], record: &[u8]) -> Option<Vec<u8>> {
        let index = cipher::generation(record)?.checked_sub(self.first_generation)?;
        cipher::open(self.data.get(index as usize)?, place, record)
    }

    /// What stands for a name on the volume. It outlasts rotations, so a record is always found in one look.
    pub fn digest(&self, name: &[u8]) -> [u8; DIGEST_BYTES] {
        *hmac::sign(&self.namer, name).as_ref().first_chunk().expect("32 bytes")
    }

    fn new(key_id: &str, wrapping: &Key, naming: Key, first_generation: u32, data: Vec<Key>) -> Self {
        let namer = hmac::Key::new(hmac::HMAC_SHA256, &naming);
        Self { key_id: key_id.to_owned(), wrapping: *wrapping, naming, namer, first_generation, data }
    }

    fn generation(&self) -> u32 {
        self.first_generation + self.data.len() as u32 - 1
    }

    fn newest(&self) -> &Key {
        self.data.last().expect("at least one generation")
    }
}
