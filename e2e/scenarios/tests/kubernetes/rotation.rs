//! Passwords, users and certificates that change under load.

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::{during, eventually};
use epsilon_scenarios::{Cache, Endpoint, Kind, LOAD_PREFIX, Load, Namespace, Objects, scenario};
use futures::future::try_join_all;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::{Value, json};

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new() -> Result<Self> {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        Ok(Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate()?)?))
    }

    /// A Secret as cert-manager writes it, and its certificate in DER.
    fn issue(&self, namespace: &Namespace) -> Result<(Value, Vec<u8>)> {
        let (host, key) = (format!("shop.{}.svc", namespace.name), KeyPair::generate()?);
        let certificate = CertificateParams::new([host])?.signed_by(&key, &self.0)?;
        let data = json!({"tls.crt": certificate.pem(), "tls.key": key.serialize_pem(), "ca.crt": self.0.pem()});
        Ok((json!({"type": "kubernetes.io/tls", "stringData": data}), certificate.der().to_vec()))
    }
}

#[test]
#[ignore = "make e2e"]
fn passwords_users_and_certificates_change_under_load_and_no_client_notices() -> Result<()> {
    scenario(async |namespace| {
        let (secrets, authority) = (namespace.objects(Kind::SECRET), Authority::new()?);
        secrets.create("certificate", authority.issue(namespace)?.0).await?;
        secrets.create("checkout", json!({"stringData": {"password": "planted-first"}})).await?;
        let checkout = json!({"name": "checkout", "secretName": "checkout", "prefixes": [LOAD_PREFIX]});
        let spec = json!({"tls": {"secretName": "certificate"}, "auth": {"users": [checkout]}});
        let cache = Cache::start(namespace, spec).await?;
        let pods = cache.pods().await?;
        let nodes = try_join_all(pods.iter().map(|pod| cache.endpoint_of(pod))).await?;

        ensure!(nodes[0].without_tls().connect().await.is_err(), "a plain client was served");
        let generated = nodes[0].password.clone();
        nodes[0].connect().await?.set("planted-key", "planted-value").await?;
        let user = nodes[0].with_login("checkout", "planted-first");
        let trespass = user.connect().await?.get("other").await;
        ensure!(trespass.as_ref().is_err_and(|error| error.code() == Some("NOPERM")), "{trespass:?}");
        let load = Load::start_through(&[user, nodes[1].clone(), nodes[2].clone()]).await?;

        rotate(&secrets, "shop-connection", &nodes, "default", &nodes[0].password, false).await?;
        let nodes: Vec<_> = nodes.iter().map(|node| node.with_login("default", "planted-second")).collect();
        rotate(&secrets, "checkout", &nodes, "checkout", "planted-first", true).await?;

        let (renewed, certificate) = authority.issue(namespace)?;
        secrets.patch("certificate", renewed).await?;
        let shown = eventually("every node to show the new certificate", async || {
            let connections = try_join_all(nodes.iter().map(Endpoint::connect)).await?;
            ensure!(connections.iter().all(|connection| connection.certificate == certificate), "some do not");
            Ok(())
        });
        during(shown, async || ensure_logs_in(&nodes, "default", "planted-second").await).await?;

        a_user_comes_and_goes(namespace, &cache, &nodes, &checkout).await?;
        load.await_pass().await?.ensure_undisturbed()?;
        cache.ensure_pods_are(&pods).await?;
        ensure_untold(namespace, &["planted", &generated, "PRIVATE KEY"]).await
    })
}

/// In the logs of the nodes and the operators, in status and in Events.
async fn ensure_untold(namespace: &Namespace, secrets: &[&str]) -> Result<()> {
    let (nodes, operators) = ("-lcache.epsilon.dev/cluster=shop", "-lapp.kubernetes.io/name=epsilon-operator");
    let places: [&[&str]; 3] = [
        &["logs", "--tail=-1", nodes],
        &["logs", "--tail=-1", operators, "--namespace=epsilon-system"],
        &["get", "cacheclusters,events,configmaps,statefulsets", "--output=yaml"],
    ];
    for place in places {
        let told = namespace.kubectl(place).await?;
        ensure!(!told.is_empty() && !secrets.iter().any(|secret| told.contains(secret)), "{place:?}: {told}");
    }
    Ok(())
}

/// To the password `planted-second`. The operator keeps the default user's earlier one by itself.
async fn rotate(secrets: &Objects, name: &str, nodes: &[Endpoint], user: &str, old: &str, keep: bool) -> Result<()> {
    let mut data = json!({"password": "planted-second"});
    if keep {
        data["previousPassword"] = json!(old);
    }
    secrets.patch(name, json!({"stringData": data})).await?;
    let accepted = eventually("the new password", async || ensure_logs_in(nodes, user, "planted-second").await);
    during(accepted, async || ensure_logs_in(nodes, user, old).await).await?;
    ensure_logs_in(nodes, user, old).await?;
    secrets.patch(name, json!({"stringData": {"previousPassword": ""}})).await?;
    eventually("the old password to be refused", async || ensure_refused(nodes, user, old).await).await
}

async fn a_user_comes_and_goes(
    namespace: &Namespace,
    cache: &Cache<'_>,
    nodes: &[Endpoint],
    other: &Value,
) -> Result<()> {
    let password = json!({"stringData": {"password": "planted-visiting"}});
    namespace.sibling().await?.objects(Kind::SECRET).create("guest", password.clone()).await?;
    let guest = json!({"name": "guest", "secretName": "guest", "access": "ReadOnly"});
    cache.edit(json!({"auth": {"users": [other, guest]}})).await?;
    let stall = cache.await_stalled("SecretNotFound").await?;
    ensure!(stall.contains("spec.auth.users[1].secretName: the Secret guest does not exist"), stall);
    ensure_refused(nodes, "guest", "planted-visiting").await?;

    namespace.objects(Kind::SECRET).create("guest", password).await?;
    eventually("the new user", async || ensure_logs_in(nodes, "guest", "planted-visiting").await).await?;
    let mut connection = nodes[0].with_login("guest", "planted-visiting").connect().await?;
    ensure!(connection.get("key").await?.is_none() && connection.set("key", "value").await.is_err());

    cache.change(json!({"auth": {"users": [other]}})).await?;
    eventually("the removed user's connection to close", async || {
        let reply = connection.get("key").await;
        ensure!(reply.as_ref().is_err_and(|error| error.is_io_error() && !error.is_timeout()), "{reply:?}");
        Ok(())
    })
    .await?;
    ensure_refused(nodes, "guest", "planted-visiting").await
}

async fn ensure_logs_in(nodes: &[Endpoint], user: &str, password: &str) -> Result<()> {
    for node in nodes {
        node.with_login(user, password).connect().await?;
    }
    Ok(())
}

async fn ensure_refused(nodes: &[Endpoint], user: &str, password: &str) -> Result<()> {
    for node in nodes {
        let error = node.with_login(user, password).connect().await.err();
        ensure!(
            error.as_ref().is_some_and(|error| error.kind() == redis::ErrorKind::AuthenticationFailed),
            "{error:?}"
        );
    }
    Ok(())
}
