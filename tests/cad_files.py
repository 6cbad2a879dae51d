"""CAD files of shapes whose volumes are known, written without demassim."""

import ezdxf
import numpy as np

METRES = '<Metric linearUnit="meter"/>'
# A pad 2 high, 40 by 20 at its toe and 32 by 12 on top. By the prismoidal rule:
PAD_VOLUME = 2 / 6 * (40 * 20 + 4 * 36 * 16 + 32 * 12)
TOE = np.array([[0, 0, 100], [40, 0, 100], [40, 20, 100], [0, 20, 100]], float)
TOP = np.array([[4, 4, 102], [36, 4, 102], [36, 16, 102], [4, 16, 102]], float)
PAD = np.r_[TOE, TOP]
QUADS = [[4, 5, 6, 7], *([k, (k + 1) % 4, 4 + (k + 1) % 4, 4 + k] for k in range(4))]
FACES = [face for a, b, c, d in QUADS for face in ([a, b, c], [a, c, d])]


def surface(name, points, faces, hidden=(), lines=()):
    corners = "".join(f'<P id="{k + 1}">{y} {x} {z}</P>' for k, (x, y, z) in enumerate(np.array(points).tolist()))
    tags = [("<F>", face) for face in faces] + [('<F i="1">', face) for face in hidden]
    listed = "".join(f"{tag}{' '.join(str(k + 1) for k in face)}</F>" for tag, face in tags)
    texts = (" ".join(map(str, np.array(line)[:, [1, 0, 2]].ravel())) for line in lines)
    source = "".join(f"<Breakline><PntList3D>{text}</PntList3D></Breakline>" for text in texts)
    return (
        f'<Surface name="{name}"><SourceData><Breaklines>{source}</Breaklines></SourceData>'
        f'<Definition surfType="TIN"><Pnts>{corners}</Pnts><Faces>{listed}</Faces></Definition></Surface>'
    )


def landxml(path, *surfaces, units=METRES, more=""):
    path.write_text(
        f'<LandXML xmlns="http://www.landxml.org/schema/LandXML-1.2"><Units>{units}</Units>{more}'
        f"<Surfaces>{''.join(surfaces)}</Surfaces></LandXML>"
    )
    return path


def dxf(path, draw, units=6):
    document = ezdxf.new(units=units)
    draw(document.modelspace())
    document.saveas(path)
    return path
