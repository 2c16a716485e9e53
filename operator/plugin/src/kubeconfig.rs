//! kubectl's own flags, and the client that they describe.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use jiff::SignedDuration;
use kube::Config;
use kube::config::{KubeConfigOptions, Kubeconfig, NamedCluster, NamedContext};

#[derive(clap::Args)]
pub struct Flags {
    /// The namespace [default: the context's]
    #[arg(short, long, global = true)]
    pub namespace: Option<String>,
    /// The kubeconfig file [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig's context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig's cluster to use; this is not the CacheCluster
    #[arg(long, global = true)]
    cluster: Option<String>,
    /// The kubeconfig's user to use
    #[arg(long, global = true)]
    user: Option<String>,
    /// The user to impersonate
    #[arg(long = "as", global = true, value_name = "USER")]
    as_user: Option<String>,
    /// A group to impersonate; may be repeated
    #[arg(long, global = true, value_name = "GROUP", requires = "as_user")]
    as_group: Vec<String>,
    /// The UID to impersonate
    #[arg(long, global = true, value_name = "UID", requires = "as_user")]
    as_uid: Option<String>,
    /// The URL of the API server
    #[arg(short, long, global = true, value_name = "URL")]
    server: Option<String>,
    /// A bearer token for the API server
    #[arg(long, global = true)]
    token: Option<String>,
    /// The certificate of the API server's authority
    #[arg(long, global = true, value_name = "FILE")]
    certificate_authority: Option<String>,
    /// Do not check the API server's certificate
    #[arg(long, global = true, conflicts_with = "certificate_authority")]
    insecure_skip_tls_verify: bool,
    /// How long to wait for each answer of the API server or a node; 0 waits for ever
    #[arg(long, global = true, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    pub request_timeout: Duration,
}

impl Flags {
    /// With no kubeconfig at all it is empty.
    pub fn read_kubeconfig(&self) -> Result<Kubeconfig> {
        let in_home = env::home_dir().is_some_and(|home| home.join(".kube/config").exists());
        let read = match &self.kubeconfig {
            Some(path) => Kubeconfig::read_from(path),
            None if in_home || env::var_os("KUBECONFIG").is_some_and(|paths| !paths.is_empty()) => Kubeconfig::read(),
            None => Ok(Kubeconfig::default()),
        };
        read.context("cannot read the kubeconfig")
    }

    pub async fn config(&self) -> Result<Config> {
        let mut config = match self.chosen(self.read_kubeconfig()?)? {
            Some(kubeconfig) => {
                let options = KubeConfigOptions { user: self.user.clone(), ..Default::default() };
                Config::from_custom_kubeconfig(kubeconfig, &options).await.context("cannot use the kubeconfig")?
            }
            None => match Config::incluster() {
                Ok(in_pod) => in_pod,
                Err(_) => bail!("no Kubernetes context is chosen; set KUBECONFIG, or give --kubeconfig or --context"),
            },
        };
        let user = &mut config.auth_info;
        if let Some(token) = &self.token {
            (user.token, user.token_file) = (Some(token.as_str().into()), None);
            (user.exec, user.auth_provider) = (None, None);
        }
        if self.as_user.is_some() {
            (user.impersonate, user.impersonate_uid) = (self.as_user.clone(), self.as_uid.clone());
            user.impersonate_groups = Some(self.as_group.clone());
        }
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        Ok(config)
    }

    /// Narrows the kubeconfig to the context and the cluster that the flags choose. `None` if they choose no server.
    fn chosen(&self, mut file: Kubeconfig) -> Result<Option<Kubeconfig>> {
        let mut context = match self.context.as_ref().or(file.current_context.as_ref()).filter(|name| !name.is_empty())
        {
            Some(name) => (file.contexts.iter().find(|each| each.name == *name).and_then(|each| each.context.clone()))
                .with_context(|| format!("the kubeconfig has no context {name:?}"))?,
            None if self.server.is_some() || self.cluster.is_some() => Default::default(),
            None => return Ok(None),
        };
        if let Some(user) = &self.user {
            ensure!(file.auth_infos.iter().any(|each| each.name == *user), "the kubeconfig has no user {user:?}");
        }
        let name = self.cluster.clone().unwrap_or(context.cluster);
        let mut cluster = match file.clusters.into_iter().find(|each| each.name == name).and_then(|each| each.cluster) {
            Some(cluster) => cluster,
            None if name.is_empty() => Default::default(),
            None => bail!("the kubeconfig has no cluster {name:?}; a CacheCluster is named after the command instead"),
        };
        cluster.server = self.server.clone().or(cluster.server);
        if self.certificate_authority.is_some() || self.insecure_skip_tls_verify {
            cluster.certificate_authority.clone_from(&self.certificate_authority);
            cluster.certificate_authority_data = None;
            cluster.insecure_skip_tls_verify = Some(self.insecure_skip_tls_verify);
        }
        context.cluster = name.clone();
        file.clusters = vec![NamedCluster { name: name.clone(), cluster: Some(cluster), ..Default::default() }];
        file.contexts = vec![NamedContext { name: name.clone(), context: Some(context), ..Default::default() }];
        file.current_context = Some(name);
        Ok(Some(file))
    }
}

/// As kubectl reads one: a bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let with_unit = || text.parse::<SignedDuration>().ok()?.try_into().ok();
    text.parse()
        .ok()
        .map(Duration::from_secs)
        .or_else(with_unit)
        .ok_or("it must be a duration such as 500ms, 30s or 5m")
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::Arguments;

    const KUBECONFIG: &str = "
        current-context: home
        contexts:
          - {name: home, context: {cluster: near, user: me}}
          - {name: work, context: {cluster: far, user: me, namespace: shop}}
        clusters:
          - {name: near, cluster: {server: 'https://127.0.0.1:1'}}
          - {name: far, cluster: {server: 'https://127.0.0.1:2'}}
        users: [{name: me, user: {token: mine}}]";

    async fn choice(flags: &[&str]) -> Result<(Option<u16>, String)> {
        let flags = Arguments::try_parse_from([&["epsilon", "status"], flags].concat())?.kubernetes;
        let chosen = flags.chosen(Kubeconfig::from_yaml(KUBECONFIG)?)?.context("no server")?;
        let config = Config::from_custom_kubeconfig(chosen, &Default::default()).await?;
        Ok((config.cluster_url.port_u16(), config.default_namespace))
    }

    #[tokio::test]
    async fn each_flag_overrides_only_its_part_of_the_context() {
        assert_eq!(choice(&[]).await.unwrap(), (Some(1), "default".into()));
        assert_eq!(choice(&["--context=work"]).await.unwrap(), (Some(2), "shop".into()));
        assert_eq!(choice(&["--context=work", "--cluster=near"]).await.unwrap(), (Some(1), "shop".into()));
        assert_eq!(choice(&["--context=work", "-s", "https://127.0.0.1:3"]).await.unwrap(), (Some(3), "shop".into()));
    }

    #[tokio::test]
    async fn a_name_that_the_kubeconfig_lacks_is_an_error_and_never_a_default() {
        for kind in ["context", "cluster", "user"] {
            let error = choice(&[&format!("--{kind}=typo")]).await.unwrap_err().to_string();
            assert!(error.starts_with(&format!("the kubeconfig has no {kind} \"typo\"")), "{error}");
        }
    }

    #[test]
    fn durations_are_read_as_kubectl_reads_them() {
        let milliseconds =
            ["0", "5", "500ms", "1m30s", "-1s", "soon"].map(|text| Some(duration(text).ok()?.as_millis()));
        assert_eq!(milliseconds, [Some(0), Some(5000), Some(500), Some(90_000), None, None]);
    }
}
