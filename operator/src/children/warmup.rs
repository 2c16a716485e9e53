//! A policy's warm-up Job and CronJob. They belong to the policy, and go with it.

use epsilon_crds::ValidCluster;
use epsilon_crds::policy::{ValidWarmup, WARMUP_DIRECTORY, WarmupInput};
use epsilon_link::CERTIFICATE_FILE;
use k8s_openapi::DeepMerge;
use k8s_openapi::api::batch::v1::{CronJob, CronJobSpec, Job, JobSpec, JobTemplateSpec};
use k8s_openapi::api::core::v1::PodSpec;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::metadata::{child_labels, warmup_labels};
use super::names::{self, CLUSTER_LABEL, POLICY_UID_LABEL, WARMUP_CONTAINER};
use super::pod::{NODE_PROGRAM, certificate_secret, confinement};
use super::secret::{PASSWORD_KEY, server_url};
use crate::platform::Platform;

const CERTIFICATE_DIRECTORY: &str = "/var/run/epsilon/certificate";
const RETRIES: u8 = 3;
/// What the program exits with when trying again would not help.
const HOPELESS_EXIT_CODE: u8 = 2;
/// The program keeps to the timeout itself. This is for scheduling, pulling the image and the pauses between tries.
const DEADLINE_SLACK_SECONDS: u64 = 180;
const KEEP_SECONDS: u32 = 86_400;
/// A scheduled run that could not start within this time is skipped.
const LATE_START_SECONDS: i64 = 600;
/// What the image needs in order to run, and to find servers by name, wherever the nodes' pods need it.
const INHERITED: [&str; 6] =
    ["imagePullSecrets", "securityContext", "nodeSelector", "tolerations", "dnsConfig", "hostAliases"];

pub struct Warming<'a> {
    pub cluster: &'a ValidCluster,
    pub platform: &'a Platform,
    /// The policy.
    pub owner: OwnerReference,
    pub warmup: &'a ValidWarmup,
    pub input: &'a WarmupInput,
}

impl Warming<'_> {
    pub fn job(&self, name: String) -> serde_json::Result<Job> {
        Ok(Job { metadata: self.metadata(name), spec: Some(self.job_spec()?), status: None })
    }

    /// `None` if there is no schedule.
    pub fn cron_job(&self) -> serde_json::Result<Option<CronJob>> {
        let Some((schedule, zone)) = self.warmup.schedule.clone() else { return Ok(None) };
        let metadata = self.metadata(names::warmup_cron_job(&self.owner.name));
        let labelled = ObjectMeta { labels: metadata.labels.clone(), ..ObjectMeta::default() };
        let spec = CronJobSpec {
            schedule,
            time_zone: Some(zone),
            concurrency_policy: Some("Forbid".to_owned()),
            starting_deadline_seconds: Some(LATE_START_SECONDS),
            job_template: JobTemplateSpec { metadata: Some(labelled), spec: Some(self.job_spec()?) },
            ..CronJobSpec::default()
        };
        Ok(Some(CronJob { metadata, spec: Some(spec), status: None }))
    }

    fn metadata(&self, name: String) -> ObjectMeta {
        let mut labels = child_labels(&self.cluster.name);
        labels.extend(warmup_labels(&self.cluster.name));
        labels.insert(POLICY_UID_LABEL.to_owned(), self.owner.uid.clone());
        ObjectMeta {
            name: Some(name),
            namespace: Some(self.cluster.namespace.clone()),
            labels: Some(labels),
            owner_references: Some(vec![self.owner.clone()]),
            ..ObjectMeta::default()
        }
    }

    fn job_spec(&self) -> serde_json::Result<JobSpec> {
        let mut pod = PodSpec::deserialize(self.pod())?;
        let overlay = &self.cluster.pod_template["spec"];
        let inherited = INHERITED.into_iter().filter_map(|name| Some((name.to_owned(), overlay.get(name)?.clone())));
        pod.merge_from(PodSpec::deserialize(Value::Object(inherited.collect::<Map<_, _>>()))?);
        let mut labels = self.metadata(String::new()).labels.unwrap_or_default();
        labels.remove(CLUSTER_LABEL);
        JobSpec::deserialize(json!({
            "backoffLimit": RETRIES,
            "activeDeadlineSeconds": self.warmup.plan.timeout_ms.div_ceil(1000) + DEADLINE_SLACK_SECONDS,
            "ttlSecondsAfterFinished": KEEP_SECONDS,
            "podFailurePolicy": {"rules": [
                {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
                {
                    "action": "FailJob",
                    "onExitCodes": {"containerName": WARMUP_CONTAINER, "operator": "In", "values": [HOPELESS_EXIT_CODE]},
                },
            ]},
            "template": {"metadata": {"labels": labels}, "spec": pod},
        }))
    }

    fn pod(&self) -> Value {
        let connection = names::connection_secret(&self.cluster.name);
        let from_secret = |name: &str, secret: &str, key: &str| json!({"name": name, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}});
        // The kubelet would expand `$(NAME)` in a prefix or a column's name.
        let plan = json!(self.warmup.plan).to_string().replace('$', "$$");
        let mut variables = vec![
            json!({"name": "CACHE_WARM_PLAN", "value": plan}),
            json!({"name": "CACHE_URL", "value": server_url(self.cluster, self.cluster.tls.is_some(), None)}),
        ];
        let (mut volumes, mut mounts) = (Vec::new(), Vec::new());
        let mut mount = |directory: &str, volume: Value| {
            mounts.push(json!({"name": volume["name"], "mountPath": directory, "readOnly": true}));
            volumes.push(volume);
        };
        if self.cluster.auth_required {
            variables.push(from_secret("CACHE_PASSWORD", &connection, PASSWORD_KEY));
        }
        if let Some(secret) = certificate_secret(self.cluster) {
            // Not its key.
            let items = json!([{"key": CERTIFICATE_FILE, "path": CERTIFICATE_FILE}]);
            let file = format!("{CERTIFICATE_DIRECTORY}/{CERTIFICATE_FILE}");
            mount(
                CERTIFICATE_DIRECTORY,
                json!({"name": "certificate", "secret": {"secretName": secret, "items": items}}),
            );
            variables.push(json!({"name": "CACHE_CERTIFICATE_FILE", "value": file}));
        }
        match self.input {
            WarmupInput::Nothing => {}
            WarmupInput::ConfigMap(name) => {
                mount(WARMUP_DIRECTORY, json!({"name": "source", "configMap": {"name": name}}))
            }
            WarmupInput::Login { secret_name, keys } => {
                variables
                    .extend(keys.username.iter().map(|key| from_secret("CACHE_SOURCE_USERNAME", secret_name, key)));
                variables.push(from_secret("CACHE_SOURCE_PASSWORD", secret_name, &keys.password));
            }
        }
        let (pod_confinement, container_confinement) = confinement();
        json!({
            "restartPolicy": "Never",
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": pod_confinement,
            "volumes": volumes,
            "containers": [{
                "name": WARMUP_CONTAINER,
                "image": self.cluster.image.as_deref().unwrap_or(&self.platform.node_image),
                "imagePullPolicy": "IfNotPresent",
                "command": [NODE_PROGRAM, "warm"],
                "env": variables,
                "volumeMounts": mounts,
                "resources": {"requests": {"cpu": "50m", "memory": "64Mi"}, "limits": {"memory": "512Mi"}},
                "securityContext": container_confinement,
            }],
        })
    }
}

#[cfg(test)]
mod tests {
    use epsilon_crds::CachePolicy;
    use epsilon_crds::references::contents::LoginKeys;

    use super::*;
    use crate::children::metadata::node_labels;
    use crate::children::{platform, shop};

    #[test]
    fn a_job_gets_secrets_by_reference_only_and_is_no_node() {
        let warmup = json!({"source": {"redis": {"url": "redis://old", "secretName": "old"}}, "schedule": "@daily"});
        let spec = json!({"cluster": "shop", "prefixes": ["$(CACHE_URL)"], "warmup": warmup});
        let policy = CachePolicy::new("products", serde_json::from_value(spec).unwrap()).validate().unwrap();
        let overlay = json!({"metadata": {"labels": {"team": "web"}}, "spec": {
            "imagePullSecrets": [{"name": "pull"}], "securityContext": {"runAsUser": 7}, "containers": [{"name": "proxy"}],
        }});
        let keys = LoginKeys { username: None, password: "token".to_owned() };
        let warming = Warming {
            cluster: &shop(json!({"podTemplate": overlay, "tls": {"secretName": "given"}})),
            platform: &platform("epsilon:1"),
            owner: OwnerReference { name: "products".to_owned(), ..OwnerReference::default() },
            warmup: policy.warmup.as_ref().unwrap(),
            input: &WarmupInput::Login { secret_name: "old".to_owned(), keys },
        };
        let (job, cron_job) = (warming.job("once".to_owned()).unwrap(), warming.cron_job().unwrap().unwrap());
        let scheduled = cron_job.spec.unwrap().job_template;
        assert_eq!((&scheduled.spec, &scheduled.metadata.unwrap().labels), (&job.spec, &job.metadata.labels));

        let template = &json!(job.spec)["template"];
        assert!(node_labels("shop").iter().all(|(key, value)| template["metadata"]["labels"][key] != *value));
        let (pod, [container]) = (&template["spec"], &template["spec"]["containers"].as_array().unwrap()[..]) else {
            panic!("the nodes' sidecars would keep a Job from ending")
        };
        let certificate = json!({"secretName": "given", "items": [{"key": "tls.crt", "path": "tls.crt"}]});
        assert_eq!(pod["volumes"][0]["secret"], certificate);
        assert_eq!(pod["imagePullSecrets"][0]["name"], "pull");
        assert_eq!(
            (&pod["securityContext"]["runAsUser"], &pod["securityContext"]["runAsNonRoot"]),
            (&json!(7), &json!(true))
        );
        let variables = &container["env"];
        assert!(variables[0]["value"].as_str().unwrap().contains(r#"["$$(CACHE_URL)"]"#));
        assert_eq!(variables[1]["value"], "rediss://shop.retail.svc:6379");
        assert_eq!(variables[2]["valueFrom"]["secretKeyRef"], json!({"name": "shop-connection", "key": "password"}));
        assert_eq!(variables[4]["valueFrom"]["secretKeyRef"], json!({"name": "old", "key": "token"}));
    }
}
