//! The namespace that a test works in.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::objects::text;
use crate::wait::eventually;
use crate::{Kind, Kubernetes, Objects};

/// The kinds that a cluster owns, and the name of each as a suffix to the cluster's.
const CHILDREN: [(Kind, &str); 8] = [
    (Kind::STATEFUL_SET, ""),
    (Kind::SERVICE, ""),
    (Kind::SERVICE, "-nodes"),
    (Kind::DISRUPTION_BUDGET, ""),
    (Kind::SECRET, "-connection"),
    (Kind::SECRET, "-internal-tls"),
    (Kind::SECRET, "-internal-ca"),
    (Kind::CONFIG_MAP, "-map"),
];

/// Each enforces the `restricted` Pod Security level.
pub struct Namespace {
    pub name: String,
    pub kubernetes: Kubernetes,
    uid: String,
}

impl Namespace {
    pub(crate) async fn create(kubernetes: Kubernetes, owners: Value) -> Result<Self> {
        let name = format!("test-{:08x}", fastrand::u32(..));
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        let body = json!({"metadata": {"labels": labels, "ownerReferences": owners}});
        let uid = text(&kubernetes.objects(Kind::NAMESPACE).create(&name, body).await?["metadata"]["uid"]);
        Ok(Self { name, kubernetes, uid })
    }

    /// A second namespace, which is deleted with this one.
    pub async fn sibling(&self) -> Result<Self> {
        Self::create(self.kubernetes.clone(), self.as_owner()).await
    }

    /// The `ownerReferences` that make an object go when this namespace does.
    pub fn as_owner(&self) -> Value {
        json!([{"apiVersion": "v1", "kind": "Namespace", "name": self.name, "uid": self.uid}])
    }

    pub fn objects(&self, kind: Kind) -> Objects {
        self.kubernetes.objects_in(&self.name, kind)
    }

    pub async fn kubectl(&self, arguments: &[&str]) -> Result<String> {
        self.kubernetes.kubectl(&[&["--namespace", &self.name], arguments].concat()).await
    }

    /// `kubectl apply` of one manifest.
    pub async fn apply(&self, manifest: &Value) -> Result<()> {
        let apply = ["--namespace", &self.name, "apply", "--filename", "-"];
        self.kubernetes.kubectl_with_input(&apply, &manifest.to_string()).await.map(drop)
    }

    /// Gives this namespace a ValidatingAdmissionPolicy, which goes when it does. `action` is `Deny` or `Audit`.
    pub async fn police(&self, spec: Value, action: &str) -> Result<()> {
        let (name, metadata) = (&self.name, json!({"ownerReferences": self.as_owner()}));
        let policy = json!({"metadata": metadata, "spec": spec});
        let binding = json!({"metadata": metadata, "spec": {
            "policyName": name,
            "validationActions": [action],
            "matchResources": {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": name}}},
        }});
        self.kubernetes.objects(Kind::ADMISSION_POLICY).create(name, policy).await?;
        self.kubernetes.objects(Kind::ADMISSION_BINDING).create(name, binding).await?;
        Ok(())
    }

    /// Every child of the cluster with this name. Fails if one is missing.
    pub async fn children_of(&self, cluster: &str) -> Result<Vec<Value>> {
        let mut children = Vec::new();
        for (kind, suffix) in CHILDREN {
            children.push(self.objects(kind).get(&format!("{cluster}{suffix}")).await?);
        }
        Ok(children)
    }

    /// Fails if the namespace holds anything that Kubernetes does not put in every namespace.
    pub async fn ensure_empty(&self) -> Result<()> {
        let kinds = "all,configmaps,secrets,pdb,pvc,endpointslices,controllerrevisions,cacheclusters";
        let names = self.kubectl(&["get", kinds, "--output=name"]).await?;
        let left: Vec<_> = names.lines().filter(|name| *name != "configmap/kube-root-ca.crt").collect();
        ensure!(left.is_empty(), "{left:?} exist");
        Ok(())
    }

    /// The messages of the Events with this reason.
    pub async fn events(&self, reason: &str) -> Result<Vec<String>> {
        let events = self.objects(Kind::EVENT).list("").await?;
        Ok(events.iter().filter(|event| event["reason"] == reason).map(|event| text(&event["message"])).collect())
    }

    /// Returns its message.
    pub async fn await_event(&self, reason: &str) -> Result<String> {
        eventually(&format!("an Event {reason}"), async || {
            let mut messages = self.events(reason).await?;
            ensure!(!messages.is_empty(), "there is none");
            Ok(messages.swap_remove(0))
        })
        .await
    }
}
