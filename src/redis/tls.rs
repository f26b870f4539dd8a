//! What a connection over TLS needs: a cryptography provider, and certificates checked at build.

use super::servers::{ConnectionRole, Secrets, Servers};

impl Servers {
    pub(super) fn choose_cryptography(&self) {
        if !self.url.is_tls {
            return;
        }
        // Where a program links two providers and has chosen neither, rustls would panic.
        #[allow(
            deprecated,
            reason = "it builds anywhere, and a program can install another first"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
    }

    pub(super) fn certificates(&self) -> redis::TlsCertificates {
        let identity = self.access.identity.clone();
        redis::TlsCertificates {
            root_cert: self.access.roots.clone(),
            client_tls: identity.map(|(client_cert, client_key)| redis::ClientTlsConfig {
                client_cert,
                client_key,
            }),
        }
    }

    pub(super) fn check_certificates(&self) -> Result<(), String> {
        let Secrets {
            roots, identity, ..
        } = &self.access;
        let mut chains = roots.iter().chain(identity.iter().map(|(chain, _)| chain));
        if !self.url.is_tls {
            let problem = "TLS certificates are set, but redis_url does not begin with rediss";
            return chains.next().map_or(Ok(()), |_| Err(problem.to_owned()));
        }
        if !chains.all(|pem| String::from_utf8_lossy(pem).contains("-----BEGIN CERTIFICATE-----")) {
            return Err("a TLS certificate is not in PEM: give the file's contents".to_owned());
        }
        let mut clients = self
            .url
            .addresses
            .iter()
            .map(|address| self.client(address, ConnectionRole::Calls));
        clients
            .try_for_each(|client| client.map(drop))
            .map_err(|error| format!("a TLS certificate or key cannot be used: {error}"))
    }
}
