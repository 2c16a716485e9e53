//! Metrics as the columns of a table, whose rows are label sets.

use std::fmt;
use std::sync::Arc;

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::{Metric, Registry};

/// The encoder escapes the values, so they may be any text.
pub type Labels = Vec<(&'static str, String)>;

/// No two rows may have the same labels. A table with no rows registers nothing.
pub struct Table<'r, Row> {
    registry: &'r mut Registry,
    labels: Arc<Vec<Labels>>,
    rows: Vec<Row>,
}

#[derive(Debug)]
struct Column<M> {
    labels: Arc<Vec<Labels>>,
    /// Never empty.
    cells: Vec<M>,
}

/// A histogram that was counted elsewhere.
#[derive(Debug)]
pub struct ConstHistogram {
    pub sum: f64,
    pub count: u64,
    /// Each finite bound in rising order, with how many observations were at most that.
    pub buckets: Vec<(f64, u64)>,
}

impl<'r, Row> Table<'r, Row> {
    pub fn new(registry: &'r mut Registry, rows: impl IntoIterator<Item = (Labels, Row)>) -> Self {
        let (labels, rows) = rows.into_iter().unzip();
        Self { registry, labels: Arc::new(labels), rows }
    }

    /// `name` is without `_total`.
    pub fn counter(&mut self, name: &str, help: &str, figure: impl Fn(&Row) -> u64) -> &mut Self {
        self.column(name, help, |row| ConstCounter::new(figure(row)))
    }

    /// A counter in seconds, of a figure in nanoseconds.
    pub fn time(&mut self, name: &str, help: &str, nanoseconds: impl Fn(&Row) -> u64) -> &mut Self {
        self.column(name, help, |row| ConstCounter::new(nanoseconds(row) as f64 / 1e9))
    }

    pub fn gauge(&mut self, name: &str, help: &str, figure: impl Fn(&Row) -> u64) -> &mut Self {
        self.column(name, help, |row| ConstGauge::new(figure(row) as i64))
    }

    pub fn column<M: Metric>(&mut self, name: &str, help: &str, cell: impl Fn(&Row) -> M) -> &mut Self {
        if !self.rows.is_empty() {
            let column = Column { labels: self.labels.clone(), cells: self.rows.iter().map(cell).collect() };
            self.registry.register(name, help, column);
        }
        self
    }
}

impl<M: EncodeMetric> EncodeMetric for Column<M> {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        self.labels.iter().zip(&self.cells).try_for_each(|(labels, cell)| cell.encode(encoder.encode_family(labels)?))
    }

    fn metric_type(&self) -> MetricType {
        self.cells[0].metric_type()
    }
}

impl EncodeMetric for ConstHistogram {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        // The encoder adds the buckets up again.
        let mut below = 0;
        let own = |(bound, at_most): (f64, u64)| (bound, at_most - std::mem::replace(&mut below, at_most));
        let buckets: Vec<_> = self.buckets.iter().copied().chain([(f64::INFINITY, self.count)]).map(own).collect();
        encoder.encode_histogram::<NoLabelSet>(self.sum, self.count, &buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}
