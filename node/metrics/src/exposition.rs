//! The two text formats: OpenMetrics for a scraper that asks for it, and Prometheus's own for any other.

use prometheus_client::encoding::text::encode;
use prometheus_client::registry::Registry;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";

pub struct Exposition {
    pub content_type: &'static str,
    pub text: String,
}

impl Exposition {
    /// `accept` is the request's `Accept` header. The samples are the same lines in either format.
    pub fn of(registry: &Registry, accept: Option<&str>) -> Self {
        let mut text = String::new();
        encode(&mut text, registry).expect("a string takes any text");
        if accept.is_some_and(|accept| accept.contains("application/openmetrics-text")) {
            Self { content_type: OPEN_METRICS, text }
        } else {
            Self { content_type: PROMETHEUS, text: in_prometheus_format(&text) }
        }
    }
}

/// That format describes a metric under its samples' whole name, and has no type `info`.
fn in_prometheus_format(open_metrics: &str) -> String {
    let (mut text, mut help) = (String::with_capacity(open_metrics.len() + 1024), "");
    for line in open_metrics.split_terminator('\n') {
        let fields = |keyword: &str| line.strip_prefix(keyword)?.split_once(' ');
        if let Some((_, described)) = fields("# HELP ") {
            help = described;
        } else if let Some((name, kind)) = fields("# TYPE ") {
            let (suffix, kind) = match kind {
                "counter" => ("_total", kind),
                "info" => ("_info", "gauge"),
                _ => ("", kind),
            };
            text += &format!("# HELP {name}{suffix} {help}\n# TYPE {name}{suffix} {kind}\n");
        } else {
            text.extend([line, "\n"]);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ConstHistogram, Table, checks};

    #[test]
    fn both_formats_have_the_same_samples_and_a_label_stays_text() {
        let mut registry = Registry::default();
        Table::new(&mut registry, [(vec![("name", "a\"} 1\n# TYPE b\\".to_owned())], 5)])
            .counter("reads", "Reads", |count| *count)
            .column("delay_seconds", "Delays", |count| ConstHistogram {
                sum: 9.5,
                count: *count,
                buckets: vec![(0.5, 1), (2.0, 4)],
            });
        let [open, plain] = [Some(OPEN_METRICS), Some("*/*")].map(|accept| Exposition::of(&registry, accept));
        assert_eq!((open.content_type, plain.content_type), (OPEN_METRICS, PROMETHEUS));
        assert!(open.text.contains("# TYPE reads counter\n") && plain.text.contains("# TYPE reads_total counter\n"));

        let labels = r#"name="a\"} 1\n# TYPE b\\""#;
        let samples = [
            format!("reads_total{{{labels}}} 5"),
            format!("delay_seconds_sum{{{labels}}} 9.5"),
            format!("delay_seconds_count{{{labels}}} 5"),
            format!(r#"delay_seconds_bucket{{le="0.5",{labels}}} 1"#),
            format!(r#"delay_seconds_bucket{{le="2.0",{labels}}} 4"#),
            format!(r#"delay_seconds_bucket{{le="+Inf",{labels}}} 5"#),
        ];
        for text in [&open.text, &plain.text] {
            assert_eq!(text.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>(), samples);
        }
        checks::assert_promtool_passes(&plain.text);
    }
}
