//! The Helm chart's one generated file. What the chart renders is tested in `kubernetes/chart.rs`, with Helm.

use std::{env, fs};

use epsilon_scenarios::manifest_path;

/// A chart cannot read outside its folder, and Flux drops symbolic links.
#[test]
fn generated_copy_in_the_chart_matches_the_install_manifest() {
    let (original, copy) = (manifest_path("install.yaml"), manifest_path("helm/epsilon/generated/install.yaml"));
    if env::var_os("UPDATE_GENERATED").is_some_and(|value| value == "1") {
        fs::copy(&original, &copy).unwrap();
    }
    assert!(fs::read(original).unwrap() == fs::read(copy).unwrap(), "the chart is stale; run make generate");
}
