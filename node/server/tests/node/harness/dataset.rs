//! Numbered keys whose values follow from their names.

use super::{Client, Cluster, Reply};

#[derive(Clone, Copy)]
pub struct Dataset {
    pub prefix: &'static str,
    pub count: usize,
    pub value_bytes: usize,
}

impl Dataset {
    pub const fn new(prefix: &'static str, count: usize, value_bytes: usize) -> Self {
        Self { prefix, count, value_bytes }
    }

    pub fn keys(self) -> impl Iterator<Item = String> {
        (0..self.count).map(move |number| format!("{}{number}", self.prefix))
    }

    pub fn try_write(self, client: &mut Client) -> Vec<Reply> {
        client.pipeline(self.keys().map(|key| format!("SET {key} {}", self.value(&key))))
    }

    #[track_caller]
    pub fn write(self, client: &mut Client) {
        assert_eq!(self.try_write(client).into_iter().find(|reply| *reply != "OK"), None);
    }

    /// How many of the keys are there. Panics at a wrong value or an error.
    #[track_caller]
    pub fn present(self, client: &mut Client) -> usize {
        let replies = client.pipeline(self.keys().map(|key| format!("GET {key}")));
        let found = self.keys().zip(replies).filter(|(_, reply)| *reply != Reply::Null);
        found.inspect(|(key, reply)| assert_eq!(reply.text(), self.value(key))).count()
    }

    /// Whether each key is on exactly that many nodes, with its right value.
    pub fn has_copies(self, cluster: &Cluster, wanted: usize) -> bool {
        let mut copies = vec![0; self.count];
        for node in cluster.nodes() {
            let replies = node.client().pipeline(self.keys().map(|key| format!("EPSILON.PEEK {key}")));
            for ((key, reply), copies) in self.keys().zip(replies).zip(&mut copies) {
                *copies += usize::from(reply != Reply::Null && reply.items()[1] == &*self.value(&key));
            }
        }
        copies.iter().all(|&copies| copies == wanted)
    }

    pub fn value(self, key: &str) -> String {
        key.to_owned() + &"=".repeat(self.value_bytes.saturating_sub(key.len()))
    }
}
