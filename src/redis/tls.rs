//! Connections over TLS, and the name that a server's certificate must have.
//!
//! A Cluster or a Sentinel often announces a server by its IP address, where the certificate has only
//! DNS names. So such a server may instead prove a name from the URL, which the user has chosen to trust.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::url::{ServerAddress, Url};

const NOT_PEM: &str = "a TLS certificate is not in PEM: give the file's contents";

/// Certificates and keys as the user gave them.
#[derive(Clone, Default)]
pub(super) struct Pems {
    pub(super) roots: Option<Vec<u8>>,
    /// A certificate chain and its key.
    pub(super) identity: Option<(Vec<u8>, Vec<u8>)>,
}

type Chain = Vec<CertificateDer<'static>>;

pub(super) struct Tls {
    /// Absent for the system's.
    roots: Option<Arc<RootCertStore>>,
    identity: Option<(Chain, PrivateKeyDer<'static>)>,
    /// The one name that every server must prove, if the user gave one.
    name: Option<ServerName<'static>>,
    url_hosts: Vec<String>,
}

impl Tls {
    /// `None` for a URL without TLS.
    pub(super) fn new(url: &Url, pems: &Pems, name: Option<&str>) -> Result<Option<Self>, String> {
        if !url.is_tls {
            return match pems.roots.is_some() || pems.identity.is_some() {
                true => Err(
                    "TLS certificates are set, but redis_url does not begin with rediss".to_owned(),
                ),
                false => Ok(None),
            };
        }
        let host = |address: &ServerAddress| match address {
            ServerAddress::Tcp(host, _) => Some(host.clone()),
            ServerAddress::Unix(_) => None,
        };
        let name = name.map(|name| {
            ServerName::try_from(name.to_owned()).map_err(|_| {
                format!("redis_tls_server_name ({name:?}) must be a DNS name or an IP address")
            })
        });
        Ok(Some(Self {
            roots: pems.roots.as_deref().map(read_roots).transpose()?,
            identity: pems.identity.as_ref().map(read_identity).transpose()?,
            name: name.transpose()?,
            url_hosts: url.addresses.iter().filter_map(host).collect(),
        }))
    }

    /// Tries each name that `host` may prove, on a new socket.
    pub(super) async fn connect<F: Future<Output = io::Result<TcpStream>>>(
        &self,
        host: &str,
        socket: impl Fn() -> F,
    ) -> io::Result<TlsStream<TcpStream>> {
        let (connector, mut refusal) = (self.connector()?, None);
        for name in self.names_for(host) {
            match connector.connect(name, socket().await?).await {
                Err(error) if is_bad_certificate(&error) => _ = refusal.get_or_insert(error),
                result => return result,
            }
        }
        Err(refusal.unwrap_or_else(|| io::Error::other("the host is no DNS name or IP address")))
    }

    fn names_for(&self, host: &str) -> Vec<ServerName<'static>> {
        if let Some(name) = &self.name {
            return vec![name.clone()];
        }
        let is_discovered =
            host.parse::<IpAddr>().is_ok() && !self.url_hosts.iter().any(|known| known == host);
        let others = self.url_hosts.iter().filter(|_| is_discovered).cloned();
        let names = std::iter::once(host.to_owned()).chain(others);
        names.filter_map(|name| name.try_into().ok()).collect()
    }

    #[allow(
        deprecated,
        reason = "ring builds anywhere, and a program can install another provider first"
    )]
    fn connector(&self) -> io::Result<TlsConnector> {
        // Where a program links two providers and has chosen neither, rustls would panic.

        let _ = rustls::crypto::ring::default_provider().install_default();
        let roots = self.roots.clone().unwrap_or_else(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            Arc::new(roots)
        });
        let builder = ClientConfig::builder().with_root_certificates(roots);
        let config = match &self.identity {
            Some((chain, key)) => (builder.with_client_auth_cert(chain.clone(), key.clone_key()))
                .map_err(io::Error::other)?,
            None => builder.with_no_client_auth(),
        };
        Ok(Arc::new(config).into())
    }
}

fn is_bad_certificate(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidCertificate(_)))
}

fn unusable(error: impl std::fmt::Display) -> String {
    format!("a TLS certificate or key cannot be used: {error}")
}

fn read_chain(pem: &[u8]) -> Result<Chain, String> {
    let chain: Chain = CertificateDer::pem_slice_iter(pem)
        .collect::<Result<_, _>>()
        .map_err(unusable)?;
    Some(chain)
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| NOT_PEM.to_owned())
}

fn read_roots(pem: &[u8]) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    read_chain(pem)?
        .into_iter()
        .try_for_each(|root| roots.add(root))
        .map_err(unusable)?;
    Ok(Arc::new(roots))
}

fn read_identity(
    (chain, key): &(Vec<u8>, Vec<u8>),
) -> Result<(Chain, PrivateKeyDer<'static>), String> {
    // The parser's own error may quote the key.
    let key = PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| unusable("the key is no private key in PEM"));
    Ok((read_chain(chain)?, key?))
}
