"""The words that column names are made of, by concept.

English comes first, then German, French, Spanish, Portuguese, Italian, Dutch, the Nordic languages and some others.
"""

WORDS = {
    # Who
    "customer": "household hshd hh customer cust client member shopper buyer consumer panelist panid patron "
    "guest loyalty person kunde kaeufer kaufer haushalt mitglied acheteur foyer fidelite cliente socio "
    "comprador hogar klant kund asiakas klient klienta musteri клиент клиента покупатель 客户 顾客 会员 顧客 会員",
    "card": "card karte carte tarjeta cartao carta tessera kaart kort karta karty карта карты 卡",
    "user": "user account acct visitor konto nutzer benutzer compte utilisateur usuario utente gebruiker 用户",
    "email": "email mail courriel correo epost",
    "phone": "phone mobile tel telephone telefon telefono telefone",
    "staff": "cashier clerk employee staff operator salesperson salesman rep agent kassierer verkaufer "
    "bediener mitarbeiter caissier vendeur cajero vendedor empleado cassiere medewerker",
    # When
    "timestamp": "timestamp datetime ts dttm tstamp stamp epoch when zeitstempel zeitpunkt horodatage tijdstip 日時",
    "date": "date dt dat datum fecha data dato pvm tarih дата 日期 日付",
    "time": "time zeit uhrzeit heure hora ora tijd tid czas время 时间",
    "day": "day tag jour dia giorno dag",
    "created": "created create creation placed at erstellt",
    "period": "week wk month year yr quarter hour weekday dow period fiscal fy woche monat jahr semaine mois "
    "semana mes maand jaar",
    "later": "ship shipped shipping shipment delivery delivered deliver dispatch dispatched fulfilled "
    "fulfillment fulfilment carrier approved invoiced completed closed due estimated limit posted posting "
    "settled settlement versand liefer lieferung livraison expedition envio entrega spedizione consegna "
    "verzend lever leverans 发货",
    "bookkeeping": "updated update modified loaded load ingested ingestion export exported etl import "
    "imported extract snapshot synced previous last",
    "earlier": "birth birthday dob born signup registered registration joined since first launch launched "
    "expiry expires expiration geburt naissance nacimiento",
    # What
    "item": "item product prod article art goods variant material artikel produkt ware waren produit articulo "
    "producto produto artigo articolo prodotto vare vara tuote towar produktu urun товар товара 商品",
    "sku": "sku upc ean gtin plu asin isbn jan артикул 条码",
    "category": "category categories cat kategorie kategori kategoria categorie categoria категория 类别 分类 品类 "
    "カテゴリ",
    "group": "group grp commodity family gruppe groupe famille grupo familia gruppo famiglia groep grupp grupa группа",
    "department": "department dept aisle class section division collection abteilung rayon seccion "
    "departamento reparto afdeling",
    "sub": "sub unter sous",
    "brand": "brand vendor manufacturer supplier marke hersteller marque marca merk бренд 品牌",
    # How much
    "quantity": "quantity qty qnt qnty units pieces pcs menge anzahl stuck stueck stk quantite qte cantidad "
    "cant unidades quantidade qtd qtde quantita qta aantal antal antall maara ilosc adet miktar количество 数量",
    "count": "count cnt volume",
    "total": "total subtotal sum extended ext gesamt summe totale totaal suma summa toplam сумма 合计 合計",
    "amount": "amount amt spend spent revenue turnover value val betrag umsatz wert montant importe monto "
    "valor importo bedrag omzet belopp belop belob wartosc kwota tutar 金额 金額",
    "sales": "sales vendas ventas ventes",
    "price": "price prc preis prix precio preco prezzo prijs pris hinta cena fiyat цена 价格 单价 価格 単価",
    "unit": "unit each einzel unitaire unitario stuk birim",
    "cost": "cost",
    "paid": "paid net final actual selling charged netto neto bezahlt paye pagado ttc vk",
    "gross": "gross brutto brut bruto",
    "regular": "regular reg list listed original orig normal full compare shelf standard was msrp rrp uvp "
    "regulaer regularer lista listino",
    "discount": "discount disc markdown saving rabatt nachlass remise reduction descuento desconto sconto "
    "korting rabat скидка 折扣 値引",
    "coupon": "coupon voucher promo promotion gutschein",
    "refund": "refund refunded return returned cancel cancelled canceled cancellation void voided deleted "
    "storno storniert retoure erstattung rembourse annule devolucion anulado reso",
    "other_money": "tax taxes vat gst freight fee tip profit margin cogs wholesale commission balance "
    "outstanding points tender tendered change cash deposit duty duties mwst ust steuer pfand ek "
    "einkaufspreis tva iva btw moms impuesto frete costo coste custo cout",
    "rate": "percent pct percentage rate ratio share avg average mean min max lifetime prozent",
    # Where, and in which receipt
    "store": "store shop branch outlet zone filiale markt laden magasin boutique tienda sucursal loja filial "
    "negozio winkel filiaal butik butikk sklep magaza магазин 门店 店舗",
    "location": "location site standort",
    "till": "till register terminal lane pos device kasse caisse caja cassa kassa",
    "receipt": "receipt basket ticket invoice bill docket bon beleg kassenbon rechnung facture panier factura "
    "recibo cupom scontrino fattura factuur kvitto kvittering paragon paragonu fis чек чека 小票 伝票",
    "order": "order ordered transaction trans txn trx tx increment bestell bestellung auftrag commande pedido "
    "transaccion ordine bestelling ordre заказ заказа 订单 注文",
    "sale": "sale sold purchase purchased bought visit trip kauf verkauf einkauf achat vente compra venta "
    "venda vendita acquisto verkoop aankoop",
    "event": "event action activity behavior behaviour interaction ereignis evenement evento",
    "line": "line row position seq sequence index zeile ligne linea linha riga regel",
    # Of any of those
    "id": "id ids no nr num nbr number code cod cd key ref reference uuid guid hash token identifier nummer "
    "numero numer codigo codice kod номер код 编号 编码 号 番号 コード",
    "unique": "unique pseudo",
    "name": "name desc description descr title label bezeichnung nom libelle nombre descripcion nome "
    "descricao naam omschrijving navn namn nazwa наименование 名称 名",
    "type": "type kind typ tipo soort",
    "status": "status state stage etat statut estado situacao stato статус 状态",
    "billing": "billing",
    "context": "payment source channel currency",
    "attribute": "note comment message remark segment tier level gender sex age income city country province "
    "region zip postcode postal address street company method mode size colour color weight length width "
    "height url image photo rating score review flag is has session stock inventory details options stadt ort "
    "land plz ville pays ciudad pais",
    "filler": "of the in on per by to de du del da do di la le der des van usd eur gbp chf utc local",
}
