"""The smallest CGMES 2.4.15 model: a grid, one line and one load."""

CIM = "http://iec.ch/TC57/2013/CIM-schema-cim16#"
PROFILES = {"EQ": "EquipmentCore/3/1", "SSH": "SteadyStateHypothesis/1/1", "TP": "Topology/4/1"}


def _object(kind, name, new=True, /, **values):
    def attribute(key, value):
        tag = f"cim:{kind}.{key}"
        return f'<{tag} rdf:resource="{value}"/>' if "#" in str(value) else f"<{tag}>{value}</{tag}>"

    identity = f'rdf:ID="{name}"' if new else f'rdf:about="#{name}"'
    return f"<cim:{kind} {identity}>{''.join(attribute(*item) for item in values.items())}</cim:{kind}>"


def two_bus_profiles():
    terminals = {
        "_t1": ("_grid", 1, "_a"),
        "_t2": ("_line", 1, "_a"),
        "_t3": ("_line", 2, "_b"),
        "_t4": ("_load", 1, "_b"),
    }
    bodies = {
        "EQ": [
            _object("BaseVoltage", "_kv", nominalVoltage=12.5),
            _object("Substation", "_site", name="site"),
            _object("VoltageLevel", "_level", name="level", BaseVoltage="#_kv", Substation="#_site"),
            _object(
                "ExternalNetworkInjection",
                "_grid",
                name="grid",
                EquipmentContainer="#_level",
                RegulatingControl="#_hold",
            ),
            _object("RegulatingControl", "_hold", Terminal="#_t1", mode=f"{CIM}RegulatingControlModeKind.voltage"),
            _object("ACLineSegment", "_line", name="Main St", r=0.3, x=0.3, bch=0, gch=0, length=1, BaseVoltage="#_kv"),
            _object("EnergyConsumer", "_load", name="mill", EquipmentContainer="#_level"),
            _object(
                "OperationalLimitType",
                "_always",
                limitType="http://entsoe.eu/CIM/SchemaExtension/3/1#LimitTypeKind.patl",
            ),
            _object("OperationalLimitSet", "_limits", Terminal="#_t2"),
            _object("CurrentLimit", "_amps", value=40, OperationalLimitSet="#_limits", OperationalLimitType="#_always"),
            *(
                _object("Terminal", name, ConductingEquipment=f"#{of}", sequenceNumber=end)
                for name, (of, end, _) in terminals.items()
            ),
        ],
        "SSH": [
            _object("ExternalNetworkInjection", "_grid", False, p=0, q=0, referencePriority=1, controlEnabled="true"),
            _object("RegulatingControl", "_hold", False, enabled="true", targetValue=12.5, discrete="false"),
            _object("EnergyConsumer", "_load", False, p=1.0, q=0.4),
            *(_object("Terminal", name, False, connected="true") for name in terminals),
        ],
        "TP": [
            *(
                _object("TopologicalNode", bus, name=bus, BaseVoltage="#_kv", ConnectivityNodeContainer="#_level")
                for bus in ("_a", "_b")
            ),
            *(_object("Terminal", name, False, TopologicalNode=f"#{bus}") for name, (_, _, bus) in terminals.items()),
        ],
    }
    return {
        f"model_{name}.xml": f'<rdf:RDF xmlns:cim="{CIM}" xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#" '
        'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<md:FullModel rdf:about="urn:uuid:{name}"><md:Model.profile>http://entsoe.eu/CIM/{profile}</md:Model.profile>'
        f"</md:FullModel>{''.join(bodies[name])}</rdf:RDF>"
        for name, profile in PROFILES.items()
    }
