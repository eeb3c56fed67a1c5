//! The hosts that macOS's network settings exempt from its proxy.
//!
//! The HTTP client takes the proxy from those settings, but not the exceptions to it.

use std::net::Ipv4Addr;

use globset::Glob;

#[derive(Default)]
pub struct ProxyExceptions {
    /// Such as `*.local`, `intranet` or `169.254/16`.
    patterns: Vec<String>,
    /// Names with no dot.
    simple_names: bool,
}

impl ProxyExceptions {
    /// None on other systems, nor if a variable names the proxy: `NO_PROXY` goes with that.
    pub fn of_system() -> Self {
        let is_set = |name: &&str| {
            [name.to_string(), name.to_lowercase()].iter().any(|it| std::env::var_os(it).is_some())
        };
        if !cfg!(target_os = "macos")
            || ["HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY"].iter().any(is_set)
        {
            return Self::default();
        }
        match std::process::Command::new("/usr/sbin/scutil").arg("--proxy").output() {
            Ok(output) => Self::parse(&String::from_utf8_lossy(&output.stdout)),
            Err(_) => Self::default(),
        }
    }

    /// Reads what `scutil --proxy` prints.
    fn parse(settings: &str) -> Self {
        let lines = || settings.lines().map(str::trim);
        let list = lines().skip_while(|line| !line.starts_with("ExceptionsList")).skip(1);
        let items = list.take_while(|line| *line != "}").filter_map(|line| line.split_once(" : "));
        Self {
            patterns: items.map(|(_, pattern)| pattern.to_lowercase()).collect(),
            simple_names: lines().any(|line| line == "ExcludeSimpleHostnames : 1"),
        }
    }

    /// Whether requests to `host` bypass the proxy.
    pub fn cover(&self, host: &str) -> bool {
        let matches = |pattern: &String| match pattern.split_once('/') {
            Some((network, bits)) => is_in_network(host, network, bits).unwrap_or(false),
            None => Glob::new(pattern).is_ok_and(|glob| glob.compile_matcher().is_match(host)),
        };
        (self.simple_names && !host.contains(['.', ':'])) || self.patterns.iter().any(matches)
    }
}

/// `network` may leave out its trailing zeros.
fn is_in_network(host: &str, network: &str, bits: &str) -> Option<bool> {
    let host: Ipv4Addr = host.parse().ok()?;
    let mut octets = [0; 4];
    for (octet, text) in octets.iter_mut().zip(network.split('.')) {
        *octet = text.parse().ok()?;
    }
    let differences = host.to_bits() ^ u32::from_be_bytes(octets);
    Some(differences.leading_zeros() >= bits.parse().ok()?)
}

#[test]
fn names_wildcards_and_networks_are_exempt() {
    let exceptions = ProxyExceptions::parse(
        "<dictionary> {\n  ExceptionsList : <array> {\n    0 : *.Corp.example\n    1 : 169.254/16\n  }\n  \
         ExcludeSimpleHostnames : 1\n  HTTPSProxy : proxy.example\n}",
    );
    for host in ["llm.corp.example", "169.254.3.4", "gpu-box"] {
        assert!(exceptions.cover(host), "{host}");
    }
    for host in ["proxy.example", "169.255.3.4", "corp.example.org"] {
        assert!(!exceptions.cover(host), "{host}");
    }
}
