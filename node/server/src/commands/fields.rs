//! A reply that is a map, in which what is not known is left out.

use epsilon_resp::{Protocol, Reply};

pub struct Fields {
    count: usize,
    body: Reply,
}

impl Fields {
    pub fn new(protocol: Protocol) -> Self {
        Self { count: 0, body: Reply::new(protocol) }
    }

    pub fn text(&mut self, name: &str, text: Option<impl AsRef<[u8]>>) -> &mut Self {
        text.inspect(|text| self.field(name).bulk(text.as_ref()));
        self
    }

    pub fn number(&mut self, name: &str, number: Option<impl Into<i64>>) -> &mut Self {
        number.into_iter().for_each(|number| self.field(name).integer(number.into()));
        self
    }

    pub fn texts(&mut self, name: &str, texts: &[impl AsRef<[u8]>]) -> &mut Self {
        self.field(name).array(texts.len());
        texts.iter().for_each(|text| self.body.bulk(text.as_ref()));
        self
    }

    pub fn numbers(&mut self, name: &str, numbers: impl ExactSizeIterator<Item = i64>) {
        self.field(name).array(numbers.len());
        numbers.for_each(|number| self.body.integer(number));
    }

    pub fn write(&self, reply: &mut Reply) {
        reply.map(self.count);
        reply.bytes.extend_from_slice(&self.body.bytes);
    }

    fn field(&mut self, name: &str) -> &mut Reply {
        self.count += 1;
        self.body.bulk(name.as_bytes());
        &mut self.body
    }
}
