//! What a cluster and its policies take from the Secrets and ConfigMaps that they name.

use std::collections::BTreeSet;
use std::sync::Arc;

use epsilon_control::message::Settings;
use epsilon_crds::ValidCluster;
use epsilon_crds::references::{Entries, Gap, Kind, LastGood, Lookup, Reference, Resolver, Unavailable, named_by};

use super::policies::Policies;
use crate::api_call::CallError;
use crate::conditions::Health;
use crate::mounts::{check_certificate, check_disk_keys};
use crate::secrets::Certificate;
use crate::watch::NamedObjects;

pub struct Inputs {
    objects: NamedObjects,
    last_good: LastGood,
    gaps: Vec<Gap>,
    pub resolved: Resolved,
    /// What the Secrets that the pods mount held when they were last fit for that.
    mounted: Option<Vec<Arc<Entries>>>,
    /// They have changed, and the kubelets have not been told.
    pub is_remount_due: bool,
}

#[derive(Default)]
pub struct Resolved {
    /// With the users, the audit level and the sources of events.
    pub settings: Settings,
    pub certificate: Certificate,
    /// A Secret that the pods mount is missing or malformed, so a new pod would not start.
    pub blocks_pods: bool,
}

/// A policy sends its Secrets to a server of its own choosing, so it gets none of those that guard the cluster.
struct ForPolicies<'a> {
    objects: &'a NamedObjects,
    guards: BTreeSet<&'a str>,
}

impl Inputs {
    pub fn new(objects: NamedObjects) -> Self {
        let (last_good, resolved) = Default::default();
        Self { objects, last_good, gaps: Vec::new(), resolved, mounted: None, is_remount_due: false }
    }

    /// After an error everything is resolved all the same, from what was known before.
    pub async fn refresh(&mut self, cluster: &ValidCluster, policies: &mut Policies) -> Result<(), CallError> {
        let mut wanted = named_by(|resolver| drop(resolve(cluster, resolver)));
        wanted.extend(policies.references().cloned());
        let fetched = self.objects.refresh(&wanted).await;

        let mut resolver = Resolver::new(&self.objects, std::mem::take(&mut self.last_good));
        self.resolved = resolve(cluster, &mut resolver);
        (self.gaps, self.last_good) = resolver.finish();
        if !self.resolved.blocks_pods {
            let find = |name| self.objects.find(&Reference::secret(name)).ok();
            let mounted: Vec<_> = mounted_secrets(cluster).into_iter().flatten().filter_map(find).collect();
            self.is_remount_due |= self.mounted.as_ref().is_some_and(|before| *before != mounted);
            self.mounted = Some(mounted);
        }

        let users = cluster.users.iter().map(|user| &*user.secret_name);
        let webhooks = cluster.events.iter().filter_map(|source| Some(&*source.webhook.as_ref()?.secret_name));
        let guards = users.chain(webhooks).chain(mounted_secrets(cluster).into_iter().flatten()).collect();
        policies.resolve(&ForPolicies { objects: &self.objects, guards });
        fetched
    }

    pub fn stall(&self) -> Option<Health> {
        let mut stall = stall_for(&self.gaps)?;
        if self.resolved.blocks_pods {
            stall.message += "; until then no pod is added, removed or restarted";
        }
        Some(stall)
    }
}

impl Lookup for ForPolicies<'_> {
    fn find(&self, reference: &Reference) -> Result<Arc<Entries>, Unavailable> {
        if reference.kind == Kind::Secret && self.guards.contains(&*reference.name) {
            return Err(Unavailable::Unusable("guards the cluster, so no policy may name it".to_owned()));
        }
        self.objects.find(reference)
    }
}

pub fn stall_for(gaps: &[Gap]) -> Option<Health> {
    let reason = match gaps.first().map(|gap| (gap.reference.kind, gap.is_missing))? {
        (Kind::Secret, true) => "SecretNotFound",
        (Kind::Secret, false) => "SecretUnusable",
        (Kind::ConfigMap, true) => "ConfigMapNotFound",
        (Kind::ConfigMap, false) => "ConfigMapUnusable",
    };
    Some(Health::stalled(reason, gaps.iter().map(|gap| gap.problem.to_string()).collect::<Vec<_>>().join("; ")))
}

/// Those of the certificate and of the disk keys.
fn mounted_secrets(cluster: &ValidCluster) -> [Option<&str>; 2] {
    let certificate = cluster.tls.as_ref().and_then(|tls| tls.secret_name.as_deref());
    [certificate, cluster.l3.as_ref().and_then(|l3| l3.keys_secret_name.as_deref())]
}

fn resolve(cluster: &ValidCluster, resolver: &mut Resolver<'_>) -> Resolved {
    let mut settings = Settings::default();
    cluster.resolve_into(&mut settings, resolver);
    let [certificate, keys] = mounted_secrets(cluster).map(|name| name.map(Reference::secret));
    let given = certificate.map(|secret| resolver.require("spec.tls.secretName", secret, check_certificate));
    let keys = keys.map(|secret| resolver.require("spec.l3.encryption.secretName", secret, check_disk_keys));
    let blocks_pods = given == Some(None) || keys == Some(None);
    let certificate = match given.flatten() {
        _ if blocks_pods => Certificate::AsBefore,
        Some(authorities) => Certificate::Given { authorities },
        None if cluster.tls.is_some() => Certificate::Issued,
        None => Certificate::None,
    };
    Resolved { settings, certificate, blocks_pods }
}
