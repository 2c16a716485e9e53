//! `manifests/install.yaml` is the Kustomize base, joined into one file.

use std::fs;
use std::path::Path;

use serde::Deserialize;

const HEADER: &str = "# Generated from manifests/base. Edit that, then run make generate.\n";

/// Any other field would make Kustomize's output differ from the joined files, so it fails the test.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Kustomization {
    #[serde(rename = "apiVersion")]
    _api_version: String,
    #[serde(rename = "kind")]
    _kind: String,
    resources: Vec<String>,
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()))
}

fn joined(path: &Path) -> String {
    if path.is_dir() {
        let kustomization: Kustomization = serde_saphyr::from_str(&read(&path.join("kustomization.yaml"))).unwrap();
        kustomization.resources.iter().map(|resource| joined(&path.join(resource))).collect()
    } else {
        format!("---\n{}\n", read(path).trim_start_matches("---\n").trim_end())
    }
}

#[test]
fn generated_install_manifest_matches_the_base() {
    let manifests = Path::new(env!("CARGO_MANIFEST_DIR")).join("../manifests");
    let (path, expected) = (manifests.join("install.yaml"), HEADER.to_owned() + &joined(&manifests.join("base")));
    if std::env::var_os("UPDATE_GENERATED").is_some_and(|value| value == "1") {
        fs::write(&path, &expected).unwrap();
    }
    assert!(read(&path) == expected, "manifests/install.yaml is stale; run make generate");
}

#[test]
fn the_base_installs_every_generated_resource_definition() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let base = joined(&root.join("manifests/base"));
    for entry in fs::read_dir(root.join("crds/generated")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|extension| extension == "yaml") && !path.ends_with("kustomization.yaml") {
            assert!(base.contains(&joined(&path)), "{} is in no kustomization", path.display());
        }
    }
}
