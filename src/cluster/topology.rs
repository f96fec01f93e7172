//! The cluster's map, in each of the forms that clients read.

use std::net::{IpAddr, Ipv4Addr};

use super::{node_id, require_cluster_mode};
use crate::command::prelude::*;
use crate::config::EndpointType;
use crate::replication::HasReplication;
use crate::store::SLOTS;

/// This server, as the asking client should reach it.
struct Node<'a> {
    id: &'a str,
    ip: String,
    hostname: Option<&'a str>,
    preferred: EndpointType,
    /// 0 where it does not listen.
    plain_port: u16,
    tls_port: u16,
    /// The one of those that suits the client.
    port: u16,
}

impl<'a> Node<'a> {
    fn new(ctx: &'a Ctx<'_>) -> Result<Self, CommandError> {
        let (config, peer) = (ctx.config(), &ctx.client.handle.peer);
        // A server may have many addresses. The one that this client dialled is known to work for it.
        let dialled = peer.addresses.map_or(IpAddr::from(Ipv4Addr::LOCALHOST), |(_, ours)| ours.ip());
        let announced_or = |announced, real| if announced == 0 { real } else { announced };
        let plain_port = announced_or(config.cluster_announce_port, config.port);
        let tls_port = announced_or(config.cluster_announce_tls_port, config.tls_port);
        Ok(Self {
            id: node_id(ctx)?,
            ip: config.cluster_announce_ip.clone().unwrap_or_else(|| dialled.to_canonical().to_string()),
            hostname: config.cluster_announce_hostname.as_deref(),
            preferred: config.cluster_preferred_endpoint_type,
            plain_port,
            tls_port,
            port: if peer.is_encrypted || plain_port == 0 { tls_port } else { plain_port },
        })
    }

    /// `None` tells the client to go on with the host that it has.
    fn endpoint(&self) -> Option<&str> {
        match self.preferred {
            EndpointType::Ip => Some(&self.ip),
            EndpointType::Hostname => Some(self.hostname.unwrap_or("?")),
            EndpointType::Unknown => None,
        }
    }
}

fn write_slot_range(out: &mut Reply) {
    out.count(0);
    out.count(SLOTS - 1);
}

pub fn slots(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let node = Node::new(ctx)?;
    let ip = (node.preferred != EndpointType::Ip).then_some(("ip", &*node.ip));
    let hostname = node.hostname.filter(|_| node.preferred != EndpointType::Hostname);
    let other_names: Vec<_> = ip.into_iter().chain(hostname.map(|name| ("hostname", name))).collect();
    out.array(1);
    out.array(3);
    write_slot_range(out);
    out.array(4);
    out.bulk_or_null(node.endpoint());
    out.integer(node.port.into());
    out.bulk(node.id);
    out.map(other_names.len());
    other_names.iter().for_each(|(name, value)| out.field(name).bulk(value));
    Ok(())
}

pub fn shards(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let node = Node::new(ctx)?;
    let mut ports = vec![("port", node.plain_port), ("tls-port", node.tls_port)];
    ports.retain(|(_, port)| *port != 0);
    let mut names = vec![("ip", &*node.ip), ("endpoint", node.endpoint().unwrap_or_default())];
    names.extend(node.hostname.map(|name| ("hostname", name)));
    out.array(1);
    out.map(2);
    out.field("slots").array(2);
    write_slot_range(out);
    out.field("nodes").array(1);
    out.map(4 + ports.len() + names.len());
    out.field("id").bulk(node.id);
    for (name, port) in ports {
        out.field(name).integer(port.into());
    }
    names.iter().for_each(|(name, value)| out.field(name).bulk(value));
    out.field("role").bulk("master");
    out.field("replication-offset").count(ctx.engine.replication().feed.lock().offset() as usize);
    out.field("health").bulk("online");
    Ok(())
}

/// The node's line in `CLUSTER NODES` and in `cluster-config-file`.
pub fn node_line(id: &str, address: &str) -> String {
    format!("{id} {address} myself,master - 0 0 0 connected 0-{}\n", SLOTS - 1)
}

pub fn nodes(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let node = Node::new(ctx)?;
    let hostname = node.hostname.map(|name| format!(",{name}")).unwrap_or_default();
    // The port after the `@` would be that of the bus.
    out.verbatim(node_line(node.id, &format!("{}:{}@0{hostname}", node.ip, node.port)));
    Ok(())
}

pub fn info(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    require_cluster_mode(ctx)?;
    out.verbatim(format!(
        "cluster_state:ok\r\n\
         cluster_slots_assigned:{SLOTS}\r\n\
         cluster_slots_ok:{SLOTS}\r\n\
         cluster_slots_pfail:0\r\n\
         cluster_slots_fail:0\r\n\
         cluster_known_nodes:1\r\n\
         cluster_size:1\r\n\
         cluster_current_epoch:0\r\n\
         cluster_my_epoch:0\r\n\
         cluster_stats_messages_sent:0\r\n\
         cluster_stats_messages_received:0\r\n\
         total_cluster_links_buffer_limit_exceeded:0\r\n"
    ));
    Ok(())
}
