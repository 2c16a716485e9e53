//! What Helm renders from the chart, against what Kustomize renders. `alone/installation.rs` installs it.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::tools::helm;
use epsilon_scenarios::{manifest_path, scenario};
use serde_json::{Value, json};

const DEPLOYMENT: &str = "Deployment epsilon-system/epsilon-operator";

/// By kind and name.
fn objects(yaml: &str) -> Result<BTreeMap<String, Value>> {
    let named = |object: Value| {
        let part = |pointer| object.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
        (format!("{} {}/{}", part("/kind"), part("/metadata/namespace"), part("/metadata/name")), object)
    };
    Ok(serde_saphyr::from_multiple(yaml)?.into_iter().map(named).collect())
}

async fn render(values: &Value) -> Result<BTreeMap<String, Value>> {
    let (chart, values) = (manifest_path("helm/epsilon"), format!("--set-json={values}"));
    objects(&helm(&["template", "epsilon", &chart, "--namespace=epsilon-system", &values]).await?)
}

#[test]
#[ignore = "make e2e"]
fn the_chart_renders_what_kustomize_does_and_marks_the_crds_to_be_kept() -> Result<()> {
    scenario(async |namespace| {
        helm(&["lint", "--strict", &manifest_path("helm/epsilon")]).await?;
        for (folder, values) in [("base", json!({})), ("namespaced", json!({"namespaces": ["shop", "analytics"]}))] {
            let mut expected = objects(&namespace.kubernetes.kubectl(&["kustomize", &manifest_path(folder)]).await?)?;
            expected.remove("Namespace /epsilon-system");
            let rendered = render(&values).await?;
            ensure!(rendered.keys().eq(expected.keys()), "{:?} against {:?}", rendered.keys(), expected.keys());
            for (name, mut object) in expected {
                if name.starts_with("CustomResourceDefinition") {
                    object["metadata"]["annotations"]["helm.sh/resource-policy"] = json!("keep");
                }
                ensure!(rendered[&name] == object, "{name} is\n{}\nand in {folder}\n{object}", rendered[&name]);
            }
        }
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn every_value_reaches_the_operator_and_a_mistaken_one_is_refused() -> Result<()> {
    scenario(async |_| {
        let of_the_pod = json!({
            "imagePullSecrets": [{"name": "registry"}],
            "nodeSelector": {"pool": "system"},
            "tolerations": [{"operator": "Exists"}],
            "affinity": {"nodeAffinity": {}},
            "topologySpreadConstraints": [{"topologyKey": "rack"}],
            "priorityClassName": "high",
        });
        let digest = format!("sha256:{}", "0".repeat(64));
        let mut values = json!({
            "image": {"repository": "example.com/epsilon", "tag": "1", "digest": digest, "pullPolicy": "Always"},
            "nodeImage": "example.com/node:1", "logLevel": "debug", "replicas": 0, "crds": {"install": false},
            "resources": {"limits": {"memory": "1Gi"}}, "podLabels": {"team": "a"}, "podAnnotations": {"note": "b"},
        });
        let of_the_pod = of_the_pod.as_object().context("it is an object")?;
        of_the_pod.iter().for_each(|(field, value)| values[field] = value.clone());

        let rendered = render(&values).await?;
        ensure!(!rendered.keys().any(|name| name.starts_with("CustomResourceDefinition")));
        let (spec, pod) = (&rendered[DEPLOYMENT]["spec"], &rendered[DEPLOYMENT]["spec"]["template"]);
        let container = &pod["spec"]["containers"][0];
        ensure!(
            spec["replicas"] == 0 && of_the_pod.iter().all(|(field, value)| pod["spec"][field] == *value),
            "{spec}"
        );
        ensure!(pod["metadata"]["labels"]["team"] == "a" && pod["metadata"]["annotations"]["note"] == "b", "{pod}");
        ensure!(container["image"] == format!("example.com/epsilon:1@{digest}"), "{container}");
        ensure!(container["imagePullPolicy"] == "Always" && container["resources"]["limits"]["memory"] == "1Gi");
        for (name, value) in [("EPSILON_NODE_IMAGE", "example.com/node:1"), ("RUST_LOG", "debug")] {
            let variables = container["env"].as_array().context("there is no env")?;
            ensure!(variables.contains(&json!({"name": name, "value": value})), "{container}");
        }

        for (field, mistake) in [("replicaCount", json!(1)), ("namespaces", json!(["shop,analytics"]))] {
            let refusal = render(&json!({field: mistake})).await.err().with_context(|| format!("{field} was taken"))?;
            ensure!(refusal.to_string().contains("schema"), refusal);
        }
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn the_gitops_examples_point_at_real_folders_and_set_real_values() -> Result<()> {
    scenario(async |_| {
        let read = |name| objects(&fs::read_to_string(manifest_path(name))?);
        let (flux, argo) = (read("gitops/flux.yaml")?, read("gitops/argocd.yaml")?);
        let sources = flux.values().map(|each| &each["spec"]).chain(argo.values().map(|each| &each["spec"]["source"]));
        let paths: Vec<_> = sources.filter_map(|source| source["path"].as_str()).collect();
        ensure!(paths.len() == 4, "each tool should sync the operator and a cache: {paths:?}");
        for path in paths {
            ensure!(fs::exists(manifest_path(&format!("../{path}")))?, "there is no {path}");
        }
        render(&argo["Application argocd/epsilon"]["spec"]["source"]["helm"]["valuesObject"]).await.map(drop)
    })
}
