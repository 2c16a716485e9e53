//! Whole numbers within bounds.

use schemars::Schema;
use schemars::transform::Transform;

use crate::problems::refusal;

/// From the first number to the second, both included.
#[derive(Clone, Copy)]
pub(crate) struct Count<T>(pub T, pub T);

impl<T: Copy + Into<i128> + TryFrom<i128>> Count<T> {
    pub fn requirement(self) -> String {
        format!("must be from {} to {}", self.0.into(), self.1.into())
    }

    pub fn read(self, written: impl Into<i64>) -> Result<T, String> {
        let written = written.into();
        let within = (self.0.into()..=self.1.into()).contains(&written.into());
        T::try_from(written.into()).ok().filter(|_| within).ok_or_else(|| refusal(&written, &self.requirement()))
    }
}

impl<T: Copy + Into<serde_json::Value>> Transform for Count<T> {
    fn transform(&mut self, schema: &mut Schema) {
        schema.insert("minimum".into(), self.0.into());
        schema.insert("maximum".into(), self.1.into());
    }
}
